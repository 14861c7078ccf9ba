//! The programs that are measured: the files that each needs, and its command line.

use std::env;
use std::path::{Path, PathBuf};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Program {
    /// Floodway, as are the next six.
    Proxy {
        cache: u64,
    },
    /// A proxy with memory for a million copies. It has no disk, since writing them takes minutes.
    LargeCache,
    /// A proxy with one or two threads, each on a core that it shares with a thread of the load. So
    /// every core has the same work, however many there are.
    Threads(u64),
    /// A proxy whose pool has another, its twin.
    OneOfTwo,
    /// A proxy whose origin takes one request at a time.
    WaitingRoom,
    Shield,
    NameServer,
    Nginx(Tuning),
    Haproxy,
    /// It has no cache, and serves the same objects from files.
    Caddy,
    Varnish,
    Gdnsd,
    Knot,
}

/// The work that nginx is set up for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Tuning {
    Small,
    Large,
    Misses,
}

impl Program {
    /// Its files, by their names in its folder.
    pub(crate) fn templates(self) -> &'static [(&'static str, &'static str)] {
        const NGINX: (&str, &str) = ("nginx.conf", include_str!("templates/nginx.conf"));
        const ZONE: (&str, &str) =
            ("zones/example.test", include_str!("templates/example.test.zone"));
        match self {
            Self::Proxy { .. } | Self::Threads(_) => {
                &[("pool.yaml", include_str!("templates/floodway-proxy.yaml"))]
            }
            Self::LargeCache => &[("pool.yaml", include_str!("templates/floodway-large.yaml"))],
            Self::OneOfTwo => &[("pool.yaml", include_str!("templates/floodway-pair.yaml"))],
            Self::WaitingRoom => &[("pool.yaml", include_str!("templates/floodway-room.yaml"))],
            Self::Caddy => &[("Caddyfile", include_str!("templates/Caddyfile"))],
            Self::Shield => &[("pool.yaml", include_str!("templates/floodway-shield.yaml"))],
            Self::NameServer => &[("pool.yaml", include_str!("templates/floodway-dns.yaml"))],
            Self::Nginx(Tuning::Small) => {
                &[NGINX, ("tuning.conf", include_str!("templates/nginx-small.conf"))]
            }
            Self::Nginx(Tuning::Large) => {
                &[NGINX, ("tuning.conf", include_str!("templates/nginx-large.conf"))]
            }
            Self::Nginx(Tuning::Misses) => {
                &[NGINX, ("tuning.conf", include_str!("templates/nginx-misses.conf"))]
            }
            Self::Haproxy => &[("haproxy.cfg", include_str!("templates/haproxy.cfg"))],
            Self::Varnish => &[("varnish.vcl", include_str!("templates/varnish.vcl"))],
            Self::Gdnsd => &[("config", include_str!("templates/gdnsd.conf")), ZONE],
            Self::Knot => &[("knot.conf", include_str!("templates/knot.conf")), ZONE],
        }
    }

    pub(crate) fn threads(self) -> u64 {
        if let Self::Threads(count) = self { count } else { 1 }
    }

    /// nginx makes a file faster in memory, but sends a large one faster from a disk's page cache.
    pub(crate) fn parent_folder(self) -> PathBuf {
        if self == Self::Nginx(Tuning::Misses) { "/dev/shm".into() } else { env::temp_dir() }
    }

    pub(crate) fn command_line(self, floodway: &Path) -> (&Path, &'static str) {
        let (program, arguments) = match self {
            Self::Proxy { .. }
            | Self::Threads(_)
            | Self::LargeCache
            | Self::OneOfTwo
            | Self::WaitingRoom
            | Self::Shield
            | Self::NameServer => {
                return (floodway, "run -c pool.yaml --node ${node}");
            }
            Self::Caddy => ("caddy", "run --config Caddyfile"),
            Self::Nginx(_) => ("nginx", "-e stderr -c ${folder}/nginx.conf"),
            Self::Haproxy => ("haproxy", "-db -f haproxy.cfg"),
            Self::Varnish => (
                "varnishd",
                "-F -j none -T none -a ${address}:${http} -s malloc,64m -n ${folder}/state \
                 -f ${folder}/varnish.vcl -p thread_pools=1 -p timeout_idle=600 \
                 -p vsl_mask=-ReqStart,-ReqMethod,-ReqURL,-ReqProtocol,-ReqHeader,-ReqUnset,\
                 -ReqAcct,-RespProtocol,-RespStatus,-RespReason,-RespHeader,-RespUnset,\
                 -VCL_call,-VCL_return,-Timestamp,-Hit,-Filters",
            ),
            Self::Gdnsd => ("gdnsd", "-c ${folder} start"),
            Self::Knot => ("knotd", "-c knot.conf"),
        };
        (program.as_ref(), arguments)
    }
}
