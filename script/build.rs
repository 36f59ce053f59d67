//! Compiles Lua 5.1 from the sources in the `lua-src` crate, with one line changed.
//!
//! Lua hashes at most 32 bytes of a string. Documents of one length that differ only in an id then share a chain of its
//! string table, and reading them takes quadratic time. Here, as in Redis, it hashes every byte.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::Command,
};

const SAMPLING: &str = "size_t step = (l>>5)+1;";
const EVERY_BYTE: &str = "size_t step = 1;";

fn variable(name: &str) -> String {
    env::var(name).expect("Cargo sets it for build scripts")
}

/// The crate can only compile its sources as they are, and does not say where they lie.
fn sources() -> PathBuf {
    let arguments = ["metadata", "--format-version=1", "--locked", "--filter-platform", &variable("HOST")];
    let output = Command::new(variable("CARGO")).args(arguments).output().expect("Cargo runs");
    let text = String::from_utf8_lossy(&output.stdout);
    let folders = text.split('"').filter_map(|it| Some(Path::new(it.strip_suffix("Cargo.toml")?).join("lua-5.1.5")));
    let found = { folders }.find(|folder| folder.is_dir());
    found.unwrap_or_else(|| panic!("cannot find lua-src: {}", String::from_utf8_lossy(&output.stderr)))
}

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let (sources, patched) = (sources(), Path::new(&variable("OUT_DIR")).join("lstring.c"));
    let strings = fs::read_to_string(sources.join("lstring.c")).expect("Lua has lstring.c");
    assert!(strings.contains(SAMPLING), "Lua's hash of strings has changed");
    fs::write(&patched, strings.replace(SAMPLING, EVERY_BYTE)).expect("the build folder can be written");

    let files = fs::read_dir(&sources).expect("Lua's sources can be listed").flatten().map(|file| file.path());
    let mut files: Vec<_> = files.filter(|it| it.extension().is_some_and(|end| end == "c")).collect();
    files.retain(|file| !file.ends_with("lstring.c"));
    files.sort();
    // mlua comes after this crate in the link, so the linker would not know which parts it needs.
    let mut lua = cc::Build::new();
    lua.link_lib_modifier("+whole-archive")
        .warnings(false)
        .define("LUA_USE_POSIX", None)
        .define("LUA_USE_ULONGJMP", None);
    lua.include(&sources).files(files).file(patched).compile("lua");
}
