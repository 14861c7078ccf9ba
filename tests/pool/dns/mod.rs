//! The name server: its [`zones`], its [`compliance`] with RFC 8906, and the records for its
//! [`delegation`].

mod compliance;
mod delegation;
mod zones;

use std::fs;

use crate::kit::Pool;

const ZONE: &str = r#"$ORIGIN example.test.
$TTL 1h
@        IN SOA  ns1.www hostmaster ( 2031010101 ; serial
                 2h 30m 2w 5m )
         IN MX   10 mail
         IN TXT  "v=spf1 mx -all"
mail     IN A    192.0.2.25
www      IN A    192.0.2.80
         IN AAAA 2001:db8::80
blog     IN CNAME www
*.people IN A    192.0.2.2
lab      IN NS   ns.lab
ns.lab   IN A    192.0.2.54
"#;

/// The DNS nodes `ns1` and `ns2` with [`ZONE`] and more `lines`, and the proxy `a`. None runs yet.
fn pool_with_zone(site: &str, lines: &str) -> Pool {
    let plan = Pool::plan().dns("ns1 ns2").proxies("a").site(site);
    let pool = plan.top("zones: [example.zone]").write();
    fs::write(pool.path("example.zone"), format!("{ZONE}{lines}")).expect("the folder is ours");
    pool
}
