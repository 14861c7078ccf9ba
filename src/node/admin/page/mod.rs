//! The status page: the files of this folder, joined into one document that fetches nothing else
//! but its figures.

use std::sync::LazyLock;

/// Each script comes after those that it imports from. They are joined into one module, so no two
/// may define the same name.
const SCRIPTS: [&str; 11] = [
    include_str!("dom.js"),
    include_str!("format.js"),
    include_str!("chart.js"),
    include_str!("admission.js"),
    include_str!("uncached.js"),
    include_str!("sites.js"),
    include_str!("nodes.js"),
    include_str!("store.js"),
    include_str!("map.js"),
    include_str!("summary.js"),
    include_str!("main.js"),
];

static DOCUMENT: LazyLock<String> = LazyLock::new(|| {
    let lines = SCRIPTS.iter().flat_map(|script| script.split_inclusive('\n'));
    let script: String = lines.filter(|line| !line.starts_with("import ")).collect();
    include_str!("index.html")
        .replace("/* style */", include_str!("style.css"))
        .replace("/* script */", &script)
});

/// The document, and the Content-Security-Policy to send with it.
///
/// It shows URLs that visitors chose. The script sets only text, and Trusted Types has the browser
/// refuse any call that would read a string as markup.
pub(super) fn render() -> (String, String) {
    let nonce = format!("{:032x}", rand::random::<u128>());
    let policy = format!(
        "default-src 'none'; script-src 'nonce-{nonce}'; style-src 'nonce-{nonce}'; \
         connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; \
         frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"
    );
    (DOCUMENT.replace("NONCE", &nonce), policy)
}
