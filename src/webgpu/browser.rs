//! Waiting for a device in a browser, where no thread may block. `native.rs` has the same functions for other targets.
//!
//! Calls that wait run on a stack of their own, which the engine suspends until a promise settles (JavaScript Promise
//! Integration, JSPI). So the solver is the same code as elsewhere. The bindings are made at run time, because a module that
//! imports them, as those of wasm-bindgen do, would not even load where JSPI is missing.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::hint::black_box;
use std::rc::Rc;
use std::sync::{Arc, OnceLock};

use js_sys::{Function, Object, Promise, Reflect, Uint8Array, WebAssembly};
use wasm_bindgen::prelude::*;
use wasm_bindgen_futures::{JsFuture, future_to_promise, spawn_local};

use super::context::Context;

#[wasm_bindgen(js_namespace = WebAssembly)]
extern "C" {
    type Suspending;
    #[wasm_bindgen(catch, constructor)]
    fn new(promise_of: &JsValue) -> Result<Suspending, JsValue>;
    #[wasm_bindgen(catch)]
    fn promising(entry: &Function) -> Result<Function, JsValue>;
}

/// `(module (import "" "" (func)) (func (export "") (call 0)))`. Only an import can suspend a stack.
const BRIDGE: &[u8] =
    b"\0asm\x01\0\0\0\x01\x04\x01\x60\0\0\x02\x05\x01\0\0\0\0\x03\x02\x01\0\x07\x04\x01\0\0\x01\x0a\x06\x01\x04\0\x10\0\x0b";

thread_local! {
    /// [`run_next`] on a new stack, if the engine has JSPI.
    static ENTRY: Option<Function> = install().ok();
    static JOBS: RefCell<VecDeque<Box<dyn FnOnce()>>> = RefCell::default();
    /// Settles when the last job has ended. Jobs take turns, as all keep their locals on one stack in linear memory.
    static LAST_JOB: RefCell<Promise> = RefCell::new(Promise::resolve(&JsValue::UNDEFINED));
    static IS_IN_JOB: Cell<bool> = const { Cell::new(false) };
    static AWAITED: Cell<Option<Promise>> = const { Cell::new(None) };
}

/// This holds a place in the table of functions, which [`install`] gives to the bridge.
extern "C" fn suspend() {
    unreachable!("the bridge has taken this function's place")
}

extern "C" fn run_next() {
    IS_IN_JOB.set(true);
    JOBS.with_borrow_mut(VecDeque::pop_front).into_iter().for_each(|job| job());
    IS_IN_JOB.set(false);
}

/// A pointer to a function is its index in the table.
fn slot(function: extern "C" fn()) -> u32 {
    function as usize as u32
}

fn install() -> Result<Function, JsValue> {
    let awaited = Closure::<dyn Fn() -> Option<Promise>>::new(|| AWAITED.take()).into_js_value();
    let (name, module, imports) = (JsValue::from(""), Object::new(), Object::new());
    Reflect::set(&module, &name, &Suspending::new(&awaited)?.into())?;
    Reflect::set(&imports, &name, &module)?;
    let bridge = WebAssembly::Instance::new(&WebAssembly::Module::new(&Uint8Array::from(BRIDGE))?, &imports)?;
    let table: WebAssembly::Table = wasm_bindgen::function_table().unchecked_into();
    table.set(slot(suspend), Reflect::get(&bridge.exports(), &name)?.unchecked_ref())?;
    promising(&table.get(slot(run_next))?)
}

/// Runs any calls of vcycle as their `async` form, on a stack that is suspended whenever the device has to be waited for.
/// Without JSPI the work runs at once, and only the CPU back end is available to it.
pub async fn unblock<R: 'static>(work: impl FnOnce() -> R + 'static) -> R {
    let Some(entry) = ENTRY.with(Clone::clone) else { return work() };
    let result = Rc::new(Cell::new(None));
    let place = result.clone();
    JOBS.with_borrow_mut(|jobs| jobs.push_back(Box::new(move || place.set(Some(work())))));
    // The promise itself starts the job, so that no frame of this module lies below it and returns while it is suspended.
    let then = |last: &Promise| Reflect::get(last, &"then".into())?.unchecked_into::<Function>().call1(last, &entry);
    let done: Promise = LAST_JOB.with_borrow(then).unwrap_throw().unchecked_into();
    LAST_JOB.set(done.clone());
    JsFuture::from(done).await.unwrap_or_else(|panic| wasm_bindgen::throw_val(panic));
    result.take().expect("the job has ended")
}

pub(crate) fn block_on<F: Future + 'static>(future: F) -> Result<F::Output, String> {
    if !IS_IN_JOB.replace(false) {
        return Err(match ENTRY.with(Option::is_some) {
            true => "in a browser, a call that waits for the GPU must be made inside vcycle::interop::unblock",
            false => "this JavaScript engine has no JSPI (WebAssembly.Suspending), which waiting for WebGPU needs",
        }
        .into());
    }
    let result = Rc::new(Cell::new(None));
    let place = result.clone();
    AWAITED.set(Some(future_to_promise(async move {
        place.set(Some(future.await));
        Ok(JsValue::UNDEFINED)
    })));
    // The compiler must call through the table.
    black_box(suspend as extern "C" fn())();
    IS_IN_JOB.set(true);
    Ok(result.take().expect("the promise has settled"))
}

/// An adapter of WebGPU opens only one device, so each search is new.
pub(crate) fn adapters_by(search: fn() -> Result<Vec<wgpu::Adapter>, String>) -> Result<Vec<wgpu::Adapter>, String> {
    search()
}

/// The browser paces the queue by itself, and a readback waits for its mapping.
pub(super) fn finish(_: &wgpu::Device) -> Result<(), String> {
    Ok(())
}

/// A callback for wgpu, and the call that waits for its value.
pub(crate) fn callback<T: Send + 'static>() -> (impl FnOnce(T) + Send + 'static, impl FnOnce() -> Result<T, String>) {
    let (sender, receiver) = futures_channel::oneshot::channel();
    (move |value| drop(sender.send(value)), || block_on(receiver)?.map_err(|_| super::LOST.into()))
}

/// The first error that a scope has reported. A scope answers only after a round trip to the browser's GPU process, so its
/// error fails a later call, and at the latest the next readback.
#[derive(Debug, Default)]
pub(super) struct Errors(Arc<OnceLock<String>>);

impl Errors {
    /// Closes the scopes, the last first, and describes the first error so far.
    pub fn first(&self, _: &Context, scopes: [wgpu::ErrorScopeGuard; 3]) -> Option<String> {
        for scope in scopes.into_iter().rev() {
            let (answer, first) = (scope.pop(), self.0.clone());
            spawn_local(
                async move { answer.await.into_iter().for_each(|error| drop(first.set(super::describe(&error)))) },
            );
        }
        self.0.get().cloned()
    }
}
