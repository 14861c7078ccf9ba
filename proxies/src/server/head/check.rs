//! Any bytes, however they are split, are read as hyper's own parser reads them.

use httparse::{EMPTY_HEADER, Request, Status};

use super::Head;

/// Returns whether the input starts with a whole head.
pub(super) fn request_head(input: &[u8]) -> bool {
    let watched = |size: usize| {
        let mut head = Head::default();
        head.expect_one();
        input.chunks(size).for_each(|bytes| head.read(bytes));
        (head.has_begun(), head.take_has_length())
    };
    let (is_in_head, has_length) = watched(usize::MAX);
    for size in [1, 2, 7] {
        assert_eq!(watched(size), (is_in_head, has_length), "in pieces of {size}");
    }
    let mut fields = [EMPTY_HEADER; 100];
    let mut request = Request::new(&mut fields);
    match request.parse(input) {
        Ok(Status::Complete(_)) => {
            let mut names = request.headers.iter().map(|field| field.name);
            let is_named = names.any(|name| name.eq_ignore_ascii_case("content-length"));
            assert_eq!((is_in_head, has_length), (false, is_named));
            true
        }
        // A head that is not seen to have begun would escape its time limit.
        Ok(Status::Partial) => {
            assert_eq!(is_in_head, input.iter().any(|byte| !b"\r\n".contains(byte)));
            false
        }
        Err(_) => false,
    }
}

#[test]
fn a_damaged_head_is_read_as_hyper_reads_it_however_it_is_split() {
    floodway_mutants::survive("request_head", 20_000, request_head);
}
