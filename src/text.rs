//! Lists and plurals, for messages.

/// "1 day", or "2 days".
pub(crate) fn counted(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// Joins the items with commas.
pub(crate) fn list(items: impl IntoIterator<Item: ToString>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

/// Like [`list`], but only counts the items after the first `limit`.
pub(crate) fn list_first(limit: usize, items: impl IntoIterator<Item: ToString>) -> String {
    let mut items = items.into_iter();
    let first = list(items.by_ref().take(limit));
    match items.count() {
        0 => first,
        more => format!("{first}, and {more} more"),
    }
}
