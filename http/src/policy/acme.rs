//! The requests by which a certificate authority validates an origin's own order (RFC 8555 §8.3).

/// Whether `path` is that of an HTTP-01 challenge.
///
/// Such a request is not answered from a copy. Nor is it redirected to HTTPS, where the certificate
/// that is being ordered may be missing. Only one plain segment may follow the folder, so that no
/// other page can be reached this way. A token has no dot, but an operator's `test.txt` does.
pub fn is_http_01(path: &str) -> bool {
    path.strip_prefix("/.well-known/acme-challenge/").is_some_and(|token| {
        token.starts_with(|first| first != '.')
            && token.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_file_directly_in_the_folder_is_a_challenge() {
        let is_one = |rest| is_http_01(&format!("/.well-known/acme-challenge/{rest}"));
        assert!(["LoqXcYV8q5ON-bJQx_mR7", "test.txt"].into_iter().all(is_one));
        assert!(!["", "..", "../../admin", "a/b", "%2e%2e", "a;b"].into_iter().any(is_one));
        assert!(!is_http_01("/blog/.well-known/acme-challenge/a"));
    }
}
