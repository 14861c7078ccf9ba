//! Counts down a request's `Max-Forwards` field.

use http::header::MAX_FORWARDS;
use http::{HeaderMap, Method};

use crate::policy::fields;
use crate::refusal::Refusal;

/// RFC 9110 §7.6.2: `OPTIONS` and `TRACE` may limit how far they go. The pool counts as one hop.
pub fn count_hop(method: &Method, request: &mut HeaderMap) -> Result<(), Refusal> {
    let hops = fields::members(request, MAX_FORWARDS).next().and_then(fields::number);
    if let Some(hops) = hops.filter(|_| matches!(*method, Method::OPTIONS | Method::TRACE)) {
        request.insert(MAX_FORWARDS, hops.checked_sub(1).ok_or(Refusal::LastHop)?.into());
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use crate::policy::fixtures::head;

    use super::*;

    #[test]
    fn options_and_trace_go_no_further_than_they_may() {
        for (method, hops, wanted) in [
            (Method::OPTIONS, "3", Ok("2")),
            (Method::TRACE, "0", Err(Refusal::LastHop)),
            (Method::OPTIONS, "many", Ok("many")),
            (Method::GET, "0", Ok("0")),
        ] {
            let mut request = head(&format!("Max-Forwards: {hops}"));
            let counted = count_hop(&method, &mut request);
            assert_eq!(counted.map(|()| request[MAX_FORWARDS].to_str().unwrap()), wanted);
        }
    }
}
