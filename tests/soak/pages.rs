//! The two sites, their pages, and bodies that say exactly what they are.

use std::fmt;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

pub(crate) const NEWS: u32 = 16;
pub(crate) const FILES: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Site {
    Shielded,
    /// It has no monitor and no address, and the proxies split its origin's limit.
    Open,
}

impl Site {
    pub(crate) const ALL: [Self; 2] = [Self::Shielded, Self::Open];

    pub(crate) fn name(self) -> &'static str {
        ["shielded.example", "open.example"][self as usize]
    }

    pub(crate) fn origin_limit(self) -> usize {
        [6, 12][self as usize]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Page {
    /// The even ones live for seconds, and the odd ones until they are purged.
    News(u32),
    /// Large enough to be handed over. The last goes to disk.
    File(u32),
    /// There are unlimited pages of this kind, and each is asked for once.
    Archive(u32),
    /// It depends on a cookie, and carelessly says that it may be cached.
    Account,
    /// It sets a cookie, and names whoever it was made for.
    Welcome,
}

impl Page {
    pub(crate) fn at(path: &str) -> Option<Self> {
        let number = path.trim_matches(|c: char| !c.is_ascii_digit()).parse().unwrap_or(0);
        let all = [Self::News, Self::File, Self::Archive].map(|kind| kind(number));
        all.into_iter().chain([Self::Account, Self::Welcome]).find(|page| page.path() == path)
    }

    pub(crate) fn path(self) -> String {
        match self {
            Self::News(number) => format!("/news/{number}"),
            Self::File(number) => format!("/files/{number}.zip"),
            Self::Archive(number) => format!("/archive/{number}"),
            Self::Account => "/account".into(),
            Self::Welcome => "/welcome".into(),
        }
    }

    pub(crate) fn cache_control(self) -> &'static str {
        match self {
            Self::News(number) if number % 2 == 0 => "max-age=2",
            _ => "max-age=3600",
        }
    }

    /// Whether the origin sends it without a `Content-Length`.
    pub(crate) fn is_chunked(self) -> bool {
        matches!(self, Self::News(number) if number % 3 == 0)
    }

    fn length(self) -> usize {
        match self {
            Self::News(number) => 2000 + 1500 * number as usize,
            Self::File(number) => 100_000 + 300_000 * number as usize,
            Self::Archive(_) => 60_000,
            Self::Account | Self::Welcome => 1000,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Url(pub(crate) Site, pub(crate) Page);

impl Url {
    /// All that the crowd asks for again and again.
    pub(crate) fn popular() -> impl Iterator<Item = Self> {
        let pages = || (0..NEWS).map(Page::News).chain((0..FILES).map(Page::File));
        Site::ALL.into_iter().flat_map(move |site| pages().map(move |page| Self(site, page)))
    }

    /// Returns a line that names the page, and then noise that is derived from that line. So no
    /// part of one body can pass for a part of another.
    pub(crate) fn body(self, version: u64, visitor: Option<&str>) -> Vec<u8> {
        let label = format!("{self} version {version} for {}\n", visitor.unwrap_or("anyone"));
        let mut noise = ChaCha8Rng::from_seed(*blake3::hash(label.as_bytes()).as_bytes());
        let block = noise.random::<[u8; 1009]>();
        let mut body =
            [label.as_bytes(), &block.repeat(self.1.length() / block.len() + 1)].concat();
        body.truncate(self.1.length());
        body
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "http://{}{}", self.0.name(), self.1.path())
    }
}
