//! The three sites, their pages, and bodies that say exactly what they are.

use std::fmt;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

pub(crate) const NEWS: u32 = 16;
pub(crate) const FILES: u32 = 3;
pub(crate) const ARTICLES: u32 = 100;
pub(crate) const STORED_FILES: u32 = 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Site {
    Shielded,
    /// It has no monitor and no address, and the proxies split its origin's limit.
    Open,
    /// It has no origin. Its files are in the store.
    Published,
}

impl Site {
    pub(crate) const ALL: [Self; 3] = [Self::Shielded, Self::Open, Self::Published];
    pub(crate) const MIRRORED: [Self; 2] = [Self::Shielded, Self::Open];

    pub(crate) fn name(self) -> &'static str {
        ["shielded.example", "open.example", "published.example"][self as usize]
    }

    pub(crate) fn has_tls(self) -> bool {
        self != Self::Open
    }

    /// Its public pages, and its sitemap.
    pub(crate) fn mirrored_urls(self) -> usize {
        Url::public().filter(|url| url.0 == self).count() + 1
    }

    /// It lists the articles. The front page links to the other public pages.
    pub(crate) fn sitemap(self) -> String {
        let entry = |number| format!("<url><loc>{}</loc></url>", Url(self, Page::Article(number)));
        let entries = String::from_iter((0..ARTICLES).map(entry));
        format!(r#"<urlset xmlns="http://www.sitemaps.org/schemas/sitemap/0.9">{entries}</urlset>"#)
    }

    pub(crate) fn origin_limit(self) -> usize {
        [6, 12][self as usize]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Page {
    Front,
    /// The even ones live for seconds, and the odd ones until they are purged.
    News(u32),
    /// Large enough to be handed over. The last goes to disk.
    File(u32),
    /// There are many, and each is seldom read. They live for seconds.
    Article(u32),
    Stored(u32),
    /// Nothing links to these. There are unlimited pages of this kind, and each is asked for once.
    Unlisted(u32),
    /// It depends on a cookie, and carelessly says that it may be cached.
    Account,
    /// It sets a cookie, and names whoever it was made for.
    Welcome,
}

impl Page {
    pub(crate) fn at(path: &str) -> Option<Self> {
        let number = path.trim_matches(|c: char| !c.is_ascii_digit()).parse().unwrap_or(0);
        let numbered = [Self::News, Self::File, Self::Article, Self::Unlisted].map(|it| it(number));
        let mut all = numbered.into_iter().chain([Self::Front, Self::Account, Self::Welcome]);
        all.find(|page| page.path() == path)
    }

    /// What the front page links to.
    fn popular() -> impl Iterator<Item = Self> {
        (0..NEWS).map(Self::News).chain((0..FILES).map(Self::File))
    }

    pub(crate) fn path(self) -> String {
        match self {
            Self::Front => "/".into(),
            Self::News(number) => format!("/news/{number}"),
            Self::File(number) => format!("/files/{number}.zip"),
            Self::Article(number) => format!("/articles/{number}"),
            Self::Stored(number) => format!("/{number}.iso"),
            Self::Unlisted(number) => format!("/unlisted/{number}"),
            Self::Account => "/account".into(),
            Self::Welcome => "/welcome".into(),
        }
    }

    pub(crate) fn cache_control(self) -> &'static str {
        match self {
            Self::News(number) if number % 2 == 0 => "max-age=2",
            Self::Front | Self::Article(_) => "max-age=2",
            _ => "max-age=3600",
        }
    }

    /// Whether the origin sends it without a `Content-Length`.
    pub(crate) fn is_chunked(self) -> bool {
        matches!(self, Self::News(number) if number % 3 == 0)
    }

    pub(crate) fn length(self) -> usize {
        match self {
            Self::News(number) => 2000 + 1500 * number as usize,
            Self::File(number) => 100_000 + 300_000 * number as usize,
            Self::Front | Self::Article(_) => 6000,
            Self::Stored(number) => 70_000 + 10_000 * number as usize,
            Self::Unlisted(_) => 60_000,
            Self::Account | Self::Welcome => 1000,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Url(pub(crate) Site, pub(crate) Page);

impl Url {
    /// All that the crowd asks for again and again.
    pub(crate) fn popular() -> impl Iterator<Item = Self> {
        Site::MIRRORED.into_iter().flat_map(|site| Page::popular().map(move |it| Self(site, it)))
    }

    /// All that the mirrors must hold.
    pub(crate) fn public() -> impl Iterator<Item = Self> {
        let pages = || (0..ARTICLES).map(Page::Article).chain([Page::Front]);
        let of_site = move |site| pages().map(move |page| Self(site, page));
        Site::MIRRORED.into_iter().flat_map(of_site).chain(Self::popular())
    }

    pub(crate) fn stored() -> impl Iterator<Item = Self> {
        (0..STORED_FILES).map(|number| Self(Site::Published, Page::Stored(number)))
    }

    /// Returns a line that names the page, and then noise that is derived from that line. So no
    /// part of one body can pass for a part of another.
    pub(crate) fn body(self, version: u64, visitor: Option<&str>) -> Vec<u8> {
        let label = format!("{self} version {version} for {}\n", visitor.unwrap_or("anyone"));
        let mut noise = ChaCha8Rng::from_seed(*blake3::hash(label.as_bytes()).as_bytes());
        let block = noise.random::<[u8; 1009]>();
        let links = Page::popular().filter(|_| self.1 == Page::Front);
        let links = links.map(|page| format!("<a href={}></a>", page.path()));
        let mut body = (label + &String::from_iter(links)).into_bytes();
        body.extend(block.repeat(self.1.length() / block.len() + 1));
        body.truncate(self.1.length());
        body
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = if self.0.has_tls() { "https" } else { "http" };
        write!(f, "{scheme}://{}{}", self.0.name(), self.1.path())
    }
}
