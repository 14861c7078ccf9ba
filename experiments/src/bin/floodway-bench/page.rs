//! What a visit fetches: a page, and then all its parts at once.

use std::fs;
use std::io::{Read, Write};
use std::path::Path;
use std::sync::LazyLock;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;

use crate::origin::Object;

/// Where Debian's `python3-doc` is.
const MANUAL: &str = "/usr/share/doc/python3/html";
const CHAPTER: &str = "/tutorial/introduction.html";

static TEN_OBJECTS: LazyLock<Vec<File>> =
    LazyLock::new(|| (0..10).map(|number| Object::cacheable(15_000, number).into()).collect());
static REAL: LazyLock<Result<Vec<File>>> = LazyLock::new(|| read_page(MANUAL.as_ref(), CHAPTER));

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Page {
    /// Ten objects of 15 KB, which do not compress.
    TenObjects,
    /// A chapter of Python's manual, with its style sheets, scripts and icon.
    Real,
}

pub(crate) struct File {
    pub(crate) path: String,
    pub(crate) media_type: &'static str,
    pub(crate) plain: Bytes,
    /// What the origin sends to a client that takes gzip.
    pub(crate) gzip: Option<Bytes>,
}

impl Page {
    /// The page itself is the first.
    pub(crate) fn files(self) -> Result<&'static [File]> {
        match (self, &*REAL) {
            (Self::TenObjects, _) => Ok(&TEN_OBJECTS),
            (Self::Real, Ok(files)) => Ok(files),
            (Self::Real, Err(error)) => bail!("{error:#}; `make bench` installs python3-doc"),
        }
    }
}

impl From<Object> for File {
    fn from(object: Object) -> Self {
        let (path, plain) = (object.path(), object.body());
        Self { path, media_type: "application/octet-stream", plain, gzip: None }
    }
}

impl File {
    /// Fails unless `body`, in its `Content-Encoding`, is this file.
    pub(crate) fn check(&self, coding: Option<&[u8]>, body: &[u8]) -> Result<()> {
        let mut plain = Vec::new();
        match coding {
            None => plain.write(body),
            Some(b"gzip") => GzDecoder::new(body).read_to_end(&mut plain),
            Some(b"br") => brotli::Decompressor::new(body, 4096).read_to_end(&mut plain),
            Some(other) => bail!("the coding is {}", other.escape_ascii()),
        }?;
        ensure!(plain == self.plain, "the body is not the origin's");
        Ok(())
    }
}

/// Reads a page, and the files in `_static` that it or its style sheets load.
fn read_page(root: &Path, page: &str) -> Result<Vec<File>> {
    let (mut paths, mut files) = (vec![page.to_owned()], Vec::new());
    while let Some(path) = paths.get(files.len()).cloned() {
        let location = root.join(&path[1..]);
        let text = fs::read_to_string(&location).with_context(|| location.display().to_string())?;
        let (media_type, opening) = match path.rsplit('.').next() {
            Some("html") => ("text/html", Some("\"../_static/")),
            Some("css") => ("text/css", Some("@import url(\"")),
            Some("js") => ("text/javascript", None),
            _ => ("image/svg+xml", None),
        };
        for rest in opening.into_iter().flat_map(|opening| text.split(opening).skip(1)) {
            let part = format!("/_static/{}", rest.split(['"', '?']).next().unwrap_or_default());
            if !part.ends_with(".xml") && !paths.contains(&part) {
                paths.push(part);
            }
        }
        let mut gzip = GzEncoder::new(Vec::new(), Compression::default());
        gzip.write_all(text.as_bytes())?;
        files.push(File {
            path,
            media_type,
            plain: text.into(),
            gzip: Some(gzip.finish()?.into()),
        });
    }
    Ok(files)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_has_each_of_its_parts_once_and_a_wrong_body_is_noticed() {
        let root = tempfile::tempdir().unwrap();
        fs::create_dir(root.path().join("_static")).unwrap();
        let html = r#""../_static/a.css?1" "../_static/a.css" "../_static/search.xml""#;
        for (path, text) in
            [("p.html", html), ("_static/a.css", r#"@import url("b.css")"#), ("_static/b.css", "")]
        {
            fs::write(root.path().join(path), text).unwrap();
        }
        let files = read_page(root.path(), "/p.html").unwrap();
        let paths = Vec::from_iter(files.iter().map(|file| file.path.as_str()));
        assert_eq!(paths, ["/p.html", "/_static/a.css", "/_static/b.css"]);
        let check = |of: &File| files[0].check(Some(b"gzip"), of.gzip.as_ref().unwrap()).is_ok();
        assert_eq!([check(&files[0]), check(&files[1])], [true, false]);
    }
}
