//! A solver, whose problem comes as the text of a problem file and some flat arrays.

use std::cell::RefCell;
use std::rc::Rc;

use js_sys::{Float64Array, Function};
use vcycle::files::in_memory::{parse_problem, reshape};
use vcycle::files::{Equation, ProblemFile};
use vcycle::interop::unblock;
use vcycle::{Field, Problem, Solver};
use wasm_bindgen::prelude::*;

use crate::convert::{Answer, bad_input, plain, rejection, solution, tell};

struct Description {
    file: ProblemFile,
    problem: Problem<'static>,
}

impl Description {
    fn read(text: &str, arrays: Vec<Float64Array>) -> Answer<Self> {
        let file = parse_problem(text, &Vec::from_iter(arrays.iter().map(Float64Array::to_vec))).map_err(rejection)?;
        let Equation::Differences(problem) = file.equation.clone() else {
            return Err(bad_input("the JavaScript package has no collocation"));
        };
        Ok(Self { file, problem })
    }

    /// Reads a number, an expression or a `Float64Array`.
    fn field(&self, name: &str, value: &JsValue) -> Answer<Field<'static>> {
        match (value.as_f64(), value.as_string()) {
            (Some(number), _) => Ok(number.into()),
            (_, Some(text)) => self.file.expression(&text).map_err(|error| bad_input(format!("{name}: {error}"))),
            _ => {
                let values = value.unchecked_ref::<Float64Array>().to_vec();
                self.problem.shape().and_then(|shape| reshape(name, values, &shape)).map(Field::from).map_err(rejection)
            }
        }
    }
}

/// The worker makes one call at a time, so the borrows of the cell never overlap.
#[wasm_bindgen]
pub struct Handle(Rc<RefCell<(Solver, Description)>>);

#[wasm_bindgen]
impl Handle {
    pub async fn create(text: String, arrays: Vec<Float64Array>, backend: String) -> Answer<Handle> {
        let description = Description::read(&text, arrays)?;
        let options = description.file.options.clone().backend(backend.parse().map_err(rejection)?);
        let parts = unblock(move || Solver::new(&description.problem, &options).map(|solver| (solver, description)));
        Ok(Self(Rc::new(parts.await.map_err(rejection)?.into())))
    }

    pub fn shape(&self) -> JsValue {
        plain(&self.0.borrow().0.shape())
    }

    pub async fn update(&self, text: String, arrays: Vec<Float64Array>) -> Answer<()> {
        let (parts, new) = (self.0.clone(), Description::read(&text, arrays)?);
        let update = move || {
            let (solver, description) = &mut *parts.borrow_mut();
            solver.update(&new.problem).map(|()| *description = new)
        };
        unblock(update).await.map_err(rejection)
    }

    pub async fn solve(&self, f: JsValue, guess: JsValue, listener: Function) -> Answer {
        let parts = self.0.clone();
        let solve = move || {
            let (solver, description) = &mut *parts.borrow_mut();
            let guess = (!guess.is_undefined()).then(|| description.field("the guess", &guess)).transpose()?;
            let f = description.field("f", &f)?;
            solver.solve_observed(f, guess, |progress| tell(&listener, progress)).map_err(rejection)
        };
        Ok(solution(&unblock(solve).await?))
    }

    /// Pairs of a name and a flow.
    pub fn outflow(&self, f: JsValue, u: JsValue) -> Answer {
        let (_, description) = &*self.0.borrow();
        let flows = description.problem.outflow(description.field("f", &f)?, description.field("u", &u)?);
        Ok(plain(&Vec::from_iter(flows.map_err(rejection)?)))
    }
}
