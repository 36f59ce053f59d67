//! The architecture page says that no crate has a cycle among its top-level modules. Cargo checks only those among crates.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::{Path, PathBuf},
};

/// For each top-level module, the others that it names.
type Imports = BTreeMap<String, BTreeSet<String>>;

/// The words and the punctuation of a file, without its comments and its tests.
fn tokens(source: &str) -> Vec<&str> {
    let code = source.split("#[cfg(test)]\nmod tests {").next().unwrap_or_default();
    let is_word = |c: char| c.is_alphanumeric() || c == '_';
    let mut tokens = Vec::new();
    for mut line in code.lines().filter_map(|line| line.split("//").next()) {
        while let Some(first) = line.chars().next() {
            let len = if is_word(first) { line.find(|c| !is_word(c)).unwrap_or(line.len()) } else { first.len_utf8() };
            tokens.extend(Some(&line[..len]).filter(|_| !first.is_whitespace()));
            line = &line[len..];
        }
    }
    tokens
}

/// The first name of each path that follows `root::`, also inside braces.
fn names_under<'t>(root: &str, tokens: &[&'t str]) -> Vec<&'t str> {
    let mut names = Vec::new();
    for start in (3..tokens.len()).filter(|&at| tokens[at - 3..at] == [root, ":", ":"]) {
        let mut depth = 0;
        for at in start..tokens.len() {
            match tokens[at] {
                "{" => depth += 1,
                "}" => depth -= 1,
                name if at == start || depth == 1 && matches!(tokens[at - 1], "{" | ",") => names.push(name),
                _ => {}
            }
            if depth == 0 {
                break;
            }
        }
    }
    names
}

fn files_in(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| files_in(&entry.unwrap().path())).collect(),
        Err(_) => Vec::from_iter(Some(path.with_extension("rs")).filter(|it| it.exists() && !it.ends_with("tests.rs"))),
    }
}

/// A name that the crate's root re-exports counts as the module that it comes from.
fn imports(source: &Path) -> Imports {
    let root = fs::read_to_string(source.join("lib.rs")).unwrap();
    let root = tokens(&root);
    let modules: Vec<_> = root.windows(3).filter(|it| it[0] == "mod" && it[2] == ";").map(|it| it[1]).collect();
    let home = |name: &str| modules.iter().find(|&&it| it == name || names_under(it, &root).contains(&name));
    let mut imports = Imports::new();
    for &module in &modules {
        let heads = [source.join(module).with_extension("rs"), source.join(module).join("mod.rs")];
        let mut named = BTreeSet::new();
        for file in files_in(&source.join(module)).into_iter().chain(files_in(&heads[0])) {
            let text = fs::read_to_string(&file).unwrap();
            let roots = if heads.contains(&file) { &["crate", "super"][..] } else { &["crate"] };
            named.extend(roots.iter().flat_map(|root| names_under(root, &tokens(&text))).map(String::from));
        }
        let others = named.iter().filter_map(|name| home(name.as_str())).filter(|&&other| other != module);
        imports.insert(module.into(), others.map(|&other| other.into()).collect());
    }
    imports
}

/// What is left when modules that import nothing, or that nothing imports, have been taken away again and again.
fn cycles(mut imports: Imports) -> Imports {
    loop {
        let before = imports.clone();
        imports.retain(|module, others| {
            others.retain(|other| before.contains_key(other));
            !others.is_empty() && before.values().any(|others| others.contains(module))
        });
        if imports == before {
            return imports;
        }
    }
}

#[test]
fn no_crate_has_a_cycle_among_its_top_level_modules() {
    let crates = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/..")).unwrap();
    let sources: Vec<_> =
        crates.map(|it| it.unwrap().path().join("src")).filter(|it| it.join("lib.rs").exists()).collect();
    assert!(sources.len() > 10);
    for source in sources {
        assert_eq!(cycles(imports(&source)), Imports::new(), "{}", source.display());
    }
}

/// Whether the code compares or takes apart a command's name, or matches on it.
fn examines_a_commands_name(source: &str) -> bool {
    let tokens = tokens(source);
    let examines = |after: &[&str]| match after {
        ["=", "="] | ["!", "="] | ["{", _] => true,
        [".", method] => ["contains", "starts_with", "ends_with", "eq"].contains(method),
        _ => false,
    };
    let is_matched = |it: &[&str]| it[..3] == ["matches", "!", "("] && it[5..] == ["command", ".", "name"];
    tokens.windows(5).any(|it| it[..3] == ["command", ".", "name"] && examines(&it[3..]))
        || tokens.windows(8).any(is_matched)
}

#[test]
fn only_the_table_tells_commands_apart_by_name() {
    for line in ["it.command.name == x", "match it.command.name { _ => 0 }", "matches!(it.command.name, x)"] {
        assert!(examines_a_commands_name(line), "{line}");
    }
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let files: Vec<_> = ["node/src", "cache-server/src"].iter().flat_map(|it| files_in(&root.join(it))).collect();
    assert!(files.len() > 100);
    let examining = files.iter().filter(|file| examines_a_commands_name(&fs::read_to_string(file).unwrap()));
    assert_eq!(Vec::from_iter(examining), [] as [&PathBuf; 0], "give the command table a column for this instead");
}

#[test]
fn a_cycle_through_the_root_is_found() {
    let source = tempfile::tempdir().unwrap();
    for (name, text) in [
        ("lib.rs", "mod a;\nmod b;\nmod c;\npub use b::{Other, Thing};"),
        ("a.rs", "use crate::{Thing, c::{One, a}};"),
        ("b.rs", "fn make() -> super::a::Part {}"),
        ("c.rs", "// crate::a"),
    ] {
        fs::write(source.path().join(name), text).unwrap();
    }
    assert_eq!(Vec::from_iter(cycles(imports(source.path())).into_keys()), ["a", "b"]);
}
