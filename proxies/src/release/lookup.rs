//! Which of a release's files a path means.

use std::sync::Arc;

use http::StatusCode;
use tokio::time::Instant;

use super::{Published, Release, Showing};
use crate::refusal::Refusal;

const INDEX_PAGES: [&str; 2] = ["index.html", "index.htm"];
const NOT_FOUND_PAGE: &str = "404.html";

pub(super) enum Lookup {
    File(File),
    /// It has an index page, whose relative links work only from behind a slash.
    Folder(String),
    Refused(Refusal),
}

pub(super) struct File {
    pub release: Arc<dyn Release>,
    pub published: Published,
    pub status: StatusCode,
}

/// `path` is decoded, begins with a slash, and has no dot segments.
pub(super) fn find(showing: &Showing, path: &str, now: Instant) -> Option<Lookup> {
    let (release, name) = (&showing.release, &path[1..]);
    let index = |folder: &str| {
        INDEX_PAGES.iter().find_map(|page| file(release, &format!("{folder}{page}")))
    };
    if path.ends_with('/') {
        return index(name).map(Lookup::File);
    }
    let folder = || index(&format!("{name}/")).map(|_| Lookup::Folder(path.into()));
    let asset = || {
        let (before, _) = showing.fallback.as_ref().filter(|(_, until)| now < *until)?;
        file(before, name).filter(|file| !is_page(&file.published)).map(Lookup::File)
    };
    file(release, name).map(Lookup::File).or_else(folder).or_else(asset)
}

pub(super) fn not_found(showing: &Showing) -> Lookup {
    match file(&showing.release, NOT_FOUND_PAGE) {
        Some(page) => Lookup::File(File { status: StatusCode::NOT_FOUND, ..page }),
        None => Lookup::Refused(Refusal::NotInRelease),
    }
}

fn file(release: &Arc<dyn Release>, name: &str) -> Option<File> {
    let published = release.file(name)?.clone();
    Some(File { release: release.clone(), published, status: StatusCode::OK })
}

fn is_page(file: &Published) -> bool {
    ["text/html", "application/xhtml+xml"].iter().any(|page| file.media_type.starts_with(page))
}

#[cfg(test)]
mod tests {
    use std::io;
    use std::ops::Range;
    use std::path::PathBuf;
    use std::time::Duration;

    use bytes::Bytes;
    use floodway_overlay::Blob;
    use futures_util::stream::BoxStream;

    use super::*;

    struct Only(Published);

    impl Release for Only {
        fn file(&self, path: &str) -> Option<&Published> {
            (Blob::of(path.as_bytes()) == self.0.plain).then_some(&self.0)
        }

        fn is_empty(&self) -> bool {
            false
        }

        fn location(&self, _: Blob) -> PathBuf {
            unreachable!("a look-up reads no file")
        }

        fn note_damage(&self, _: Blob) {}

        fn read_from_store(&self, _: Blob, _: Range<u64>) -> BoxStream<'static, io::Result<Bytes>> {
            unreachable!("a look-up reads no file")
        }
    }

    fn only(path: &str, media_type: &str) -> Arc<dyn Release> {
        let (media_type, plain) = (media_type.into(), Blob::of(path.as_bytes()));
        Arc::new(Only(Published { media_type, plain, is_stored: false, gzip: None, brotli: None }))
    }

    #[test]
    fn the_release_before_stands_in_for_an_asset_until_its_time_is_up_and_never_for_a_page() {
        let (from, minute) = (Instant::now(), Duration::from_mins(1));
        let is_found = |media_type, minutes| {
            let fallback = Some((only("old", media_type), from + 10 * minute));
            let showing = Showing { from, release: only("new", "text/html"), fallback };
            find(&showing, "/old", from + minutes * minute).is_some()
        };
        assert!(is_found("text/css", 9));
        assert!(!is_found("text/css", 10));
        assert!(!is_found("text/html; charset=utf-8", 0));
    }
}
