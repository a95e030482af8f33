//! Writes the JavaScript and the types for a WebAssembly module. It is wasm-bindgen in the version of `Cargo.lock`, without the
//! test server and the TLS stack that make its own command slow to install.

use wasm_bindgen_cli_support::Bindgen;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, module, folder] = Vec::from_iter(std::env::args()).try_into().map_err(|_| "give a module and a folder")?;
    let mut bindgen = Bindgen::new();
    bindgen.input_path(module).out_name("engine").web(true)?.typescript(true).omit_default_module_path(false);
    Ok(bindgen.remove_name_section(true).remove_producers_section(true).generate(folder)?)
}
