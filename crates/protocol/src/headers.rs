//! Headers that both the client and the server know.

use std::net::IpAddr;

use http::HeaderName;

/// Follows one request through every tier.
pub const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
/// Makes an update safe to repeat.
pub const IDEMPOTENCY_KEY: HeaderName = HeaderName::from_static("idempotency-key");
/// Where an event stream resumes.
pub const LAST_EVENT_ID: HeaderName = HeaderName::from_static("last-event-id");
/// The CRC-32 of a body before compression, in hex.
pub const CHECKSUM: HeaderName = HeaderName::from_static("minview-checksum");

/// Whether the host of a URL or a `Host` header is this machine.
pub fn is_loopback_host(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost")
        || host
            .trim_matches(['[', ']'])
            .parse()
            .is_ok_and(|ip: IpAddr| ip.is_loopback())
}
