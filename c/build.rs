//! Gives the shared library the name under which `install` puts it in place. Every release keeps the interface of the ones
//! before, so the name carries only the major version.

fn main() {
    let major = env!("CARGO_PKG_VERSION_MAJOR");
    match std::env::var("CARGO_CFG_TARGET_OS").as_deref() {
        Ok("macos") => println!("cargo::rustc-cdylib-link-arg=-Wl,-install_name,@rpath/libvcycle.{major}.dylib"),
        Ok("linux") => println!("cargo::rustc-cdylib-link-arg=-Wl,-soname,libvcycle.so.{major}"),
        _ => {}
    }
}
