//! The provider's side imports nothing that handles plaintext or a user's key, so that a reader can
//! tell from the imports that it cannot read anything.

use std::path::Path;

const PROVIDER_SIDE: [&str; 5] =
    ["provider", "sealed", "remote/server", "remote/api.rs", "outsourced/keyless.rs"];
/// The only modules that it may name after `crate::`. The crate's root is not among them, since that
/// re-exports the trusted side.
const ALLOWED: [&str; 10] = [
    "blocking", "cache", "error", "format", "pdp", "provider", "remote", "scheme", "sealed", "tls",
];
/// What it may not name even within those.
const FORBIDDEN: [&str; 7] =
    ["user", "UserKey", "MasterKey", "Term", "Remote", "client", "super::super"];

fn violations(source: &str, is_module_root: bool) -> Vec<String> {
    let code: String = source
        .lines()
        .filter(|line| !line.trim_start().starts_with("//"))
        .collect::<Vec<_>>()
        .join(" ");
    let is_word = |c: char| c.is_alphanumeric() || c == '_';
    let mut found = Vec::new();
    for rest in code.split("crate::").skip(1) {
        let paths = rest
            .strip_prefix('{')
            .map_or(vec![rest], |list| list.split(';').next().unwrap().split(',').collect());
        let modules = paths
            .into_iter()
            .filter_map(|path| path.trim().split(|c| !is_word(c)).next())
            .filter(|module| !module.is_empty());
        found.extend(modules.filter(|module| !ALLOWED.contains(module)).map(str::to_owned));
    }
    let imports = code
        .split("use ")
        .skip(1)
        .filter_map(|rest| rest.split(';').next())
        .filter(|path| path.starts_with("crate") || path.starts_with("super"));
    for import in imports {
        let named = FORBIDDEN.iter().filter(|name| {
            import.split(|c| !is_word(c)).any(|word| word == **name) || import.starts_with(**name)
        });
        found.extend(named.map(|name| name.to_string()));
    }
    found.extend(
        ["UserKey", "MasterKey", "scheme::user"]
            .into_iter()
            .filter(|name| code.contains(name))
            .map(str::to_owned),
    );
    // From there, `super` leaves the provider's side.
    found.extend((is_module_root && code.contains("super::")).then(|| "super".into()));
    found
}

#[test]
fn provider_side_imports_nothing_from_the_trusted_side() {
    for part in PROVIDER_SIDE {
        let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(part);
        for file in walkdir::WalkDir::new(&root)
            .into_iter()
            .map(Result::unwrap)
            .filter(|entry| entry.file_type().is_file())
        {
            let is_module_root = file.path() == root || file.path() == root.join("mod.rs");
            assert_eq!(
                violations(&std::fs::read_to_string(file.path()).unwrap(), is_module_root),
                [""; 0],
                "{}",
                file.path().display()
            );
        }
    }
}

#[test]
fn check_notices_each_way_in() {
    for source in [
        "use crate::xacml::value::Value;",
        "use crate::{format, terms::Stem};",
        "use crate::Key;",
        "fn f() { crate::client::embed() }",
        "use crate::scheme::user::UserKey;",
        "use crate::scheme::{Leaf, Term};",
        "use super::super::admin;",
    ] {
        assert_ne!(violations(source, false), [""; 0], "{source}");
    }
    assert_ne!(violations("use super::admin;", true), [""; 0]);
}
