//! Chromium goes through the waiting room, over HTTPS.

use std::fs;
use std::net::{TcpListener, TcpStream};

use serde_json::json;

use crate::common::chromium::Chromium;
use crate::common::namespaces::{self, Host, Switch};
use crate::common::wait::{until, until_eq};
use crate::common::web_servers;
use crate::{SITE, start, status, write_certificate, write_pool_files};

const FORM: &str = r#"<!doctype html><h1>Sign in</h1>
    <form method=post action=/sign-in><input name=pupil><button>Send</button></form>"#;

/// The form is cached, and the rest is personal. `/report` takes as long as the test says.
const SERVER: &str = r#"default_type text/html;
    location = /form.html { expires 1h; }
    location = /report { proxy_pass http://127.0.0.1:81; }
    location = /sign-in { add_header Set-Cookie session=1; return 303 https://$host/results; }
    location = /results { add_header Cache-Control private; return 200 "<h1>[$http_cookie]</h1>"; }"#;

/// A proxy with a certificate, its origin, which takes one request at a time, and a visitor.
fn hosts(switch: &Switch) -> [Host; 3] {
    let (lisbon, mut web, visitor) =
        (switch.plug("lisbon", 2), switch.plug("web", 4), switch.plug("visitor", 100));
    web.write("form.html", FORM);
    web_servers::nginx(&mut web, 80, SERVER);
    let limit = "origin_limit: {in_flight: 1, timeout: 5m}";
    let tls = "tls: {cert: site.crt, key: site.key, redirect: false}";
    write_pool_files(
        &[(&lisbon, "proxy")],
        &format!("origin: 'http://{}', {tls}, {limit}", web.address),
    );
    write_certificate(&[&lisbon]);
    visitor.set_hosts(SITE, &[&lisbon]);
    until("the link is up", || visitor.run("ip link show eth0").contains("state UP"));
    [lisbon, web, visitor]
}

/// The origin is full until the returned connection is dropped.
fn fill_origin(lisbon: &Host, web: &Host, visitor: &Host) -> TcpStream {
    let application = web.block_on(async { TcpListener::bind("127.0.0.1:81").unwrap() });
    application.set_nonblocking(true).unwrap();
    until("the origin is reached", || status(visitor, lisbon, "/form.html") == "200");
    let _ = visitor.attempt(&format!("curl -b session=1 --max-time 1 http://{SITE}/report"));
    let mut connection = None;
    until("the origin is full", || {
        connection = application.accept().ok();
        connection.is_some()
    });
    connection.unwrap().0
}

fn click(browser: &mut Chromium, selector: &str) {
    let expression = format!("document.querySelector('{selector}').click()");
    browser.call("Runtime.evaluate", json!({"expression": expression, "userGesture": true}));
}

#[test]
fn chromium_waits_on_a_phone_and_is_let_in_without_a_script_or_a_click() {
    if !namespaces::is_possible(&["chromium", "curl", "mount", "nginx"]) {
        return;
    }
    let switch = Switch::new();
    let [lisbon, web, visitor] = hosts(&switch);
    let _node = start([&lisbon]);
    let report = fill_origin(&lisbon, &web, &visitor);
    let mut browser = Chromium::open_on(&visitor, &format!("https://{SITE}/results#marks"));
    let phone = json!({"width": 320, "height": 568, "deviceScaleFactor": 1, "mobile": true});
    browser.call("Emulation.setDeviceMetricsOverride", phone);
    until_eq("the heading", || browser.text("main h1"), "You are in line");
    let facts = "[document.documentElement.scrollWidth, document.scripts.length, \
        performance.getEntriesByType('resource').length]";
    until_eq("its width, scripts and resources", || browser.eval(facts), json!([320, 0, 0]));

    drop(report);
    until_eq("the cookies that the origin got", || browser.text("h1"), "[]");
    assert_eq!(browser.eval("history.length"), 2, "the room's pages are not in the history");
}

#[test]
fn chromium_is_led_back_to_its_form_with_what_was_typed_still_there() {
    if !namespaces::is_possible(&["chromium", "curl", "mount", "nginx"]) {
        return;
    }
    let switch = Switch::new();
    let [lisbon, web, visitor] = hosts(&switch);
    let _node = start([&lisbon]);
    let mut browser = Chromium::open_on(&visitor, &format!("https://{SITE}/form.html"));
    until_eq("the form", || browser.text("button"), "Send");
    let report = fill_origin(&lisbon, &web, &visitor);
    browser.eval("document.querySelector('input').focus()");
    browser.call("Input.insertText", json!({"text": "Aiko"}));
    click(&mut browser, "button");
    until("it says that the form was not sent", || browser.text("main").contains("not been sent"));
    until_eq("the heading", || browser.text("h1"), "It is your turn");

    drop(report);
    click(&mut browser, "button");
    until_eq("what was typed", || browser.eval("document.querySelector('input').value"), "Aiko");
    click(&mut browser, "button");
    until_eq("the cookies that the origin got", || browser.text("h1"), "[session=1]");
    let log = fs::read_to_string(web.path("access.log")).unwrap();
    assert_eq!([log.matches(" /sign-in ").count(), log.matches("POST /sign-in").count()], [1, 1]);
}
