//! Follows a site's certificate and key files.
//!
//! They are read whole each time, because no time stamp or inode shows every kind of change:
//! certbot moves two links, Kubernetes a folder's link, and `cp -p` keeps the old time.

use floodway_http::tls::Certificate;

use crate::config::PemPaths;

/// The two texts, or why one cannot be read.
pub(super) type Contents = Result<[String; 2], String>;

#[derive(Default)]
pub(super) struct Follower {
    last: Option<Contents>,
    /// The last reading that was acted on.
    settled: Option<Contents>,
}

impl Follower {
    /// Returns what the files hold, once for each change.
    ///
    /// Two readings in a row must agree, since the
    /// files are replaced one after the other, and a chain that is half written may look whole.
    pub(super) fn take(
        &mut self,
        paths: &PemPaths,
        contents: Contents,
    ) -> Option<Result<Certificate, String>> {
        let is_steady = self.last.replace(contents.clone()).as_ref() == Some(&contents);
        if !is_steady || self.settled == self.last {
            return None;
        }
        self.settled.clone_from(&self.last);
        Some(contents.and_then(|texts| paths.parse(&texts)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pair() -> [String; 2] {
        let made = rcgen::generate_simple_self_signed(["a.org".to_owned()]).unwrap();
        [made.cert.pem(), made.signing_key.serialize_pem()]
    }

    /// A letter for each reading: `-` for no change, `c` for a certificate and `e` for an error.
    fn changes(readings: &[&[String; 2]]) -> String {
        let paths = PemPaths { cert: "cert.pem".into(), key: "key.pem".into() };
        let mut follower = Follower::default();
        let letter = |&texts: &&[String; 2]| match follower.take(&paths, Ok(texts.clone())) {
            None => '-',
            Some(Ok(_)) => 'c',
            Some(Err(_)) => 'e',
        };
        readings.iter().map(letter).collect()
    }

    #[test]
    fn a_pair_caught_between_its_two_swaps_is_no_news() {
        let (old, new) = (pair(), pair());
        let between = [new[0].clone(), old[1].clone()];
        assert_eq!(changes(&[&old, &old, &between, &new, &new, &new]), "-c--c-");
    }

    #[test]
    fn a_pair_that_stays_broken_is_an_error_once() {
        let good = pair();
        let cut = [good[0][..200].to_owned(), good[1].clone()];
        assert_eq!(changes(&[&good, &good, &cut, &cut, &cut, &cut, &good, &good]), "-c-e---c");
    }
}
