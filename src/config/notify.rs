//! The `notify` key.

use url::Url;

use super::field::Field;
use super::mistake::Result;

pub(super) fn url(field: &Field) -> Result<Url> {
    const EXAMPLE: &str = "https://chat.example.org/hooks/abc";
    let bad = |why: &dyn std::fmt::Display| {
        field.mistake(
            format!("this is not a URL ({why})"),
            format!("Write one such as `{EXAMPLE}`."),
        )
    };
    let url = Url::parse(field.text("a URL", EXAMPLE)?).map_err(|why| bad(&why))?;
    if !matches!(url.scheme(), "http" | "https") {
        return Err(bad(&"it is neither http nor https"));
    }
    if !url.username().is_empty() || url.password().is_some() {
        let fix = "Use a URL that has its token in the path or the query.";
        return Err(field.mistake("a user name or password is not sent", fix));
    }
    Ok(url)
}
