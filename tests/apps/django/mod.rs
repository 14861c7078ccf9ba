//! A small Django project, with a form and the admin.

mod install;

use crate::browser::Browser;
use crate::crowd::Crowd;
use crate::site::Site;
use crate::visitor::Visitor;
use crate::{checks, doctor};

const FLOOD: &str = "/news/flood/";
const ARTICLE: &str = "The bridge is open.";

#[test]
fn crowds_stay_away_from_django_and_outlast_gunicorn() {
    if !install::is_possible() {
        return;
    }
    let site = install::start();
    checks::is_absorbed("no cookies", &Crowd::new(&site, "/news/no-cookies/"), 200, ARTICLE);
    let crowd = Crowd::new(&site, "/news/consent/").with_consent_cookie();
    checks::is_absorbed("a consent cookie", &crowd, 200, ARTICLE);
    checks::is_absorbed("a mistyped link", &Crowd::new(&site, "/news/folod/"), 404, "Not Found");
    site.kill_application();
    checks::is_still_read(&site, "/news/consent/", ARTICLE);
}

#[test]
fn doctor_advises_the_preset_for_django_and_then_finds_nothing_wrong() {
    if install::is_possible() {
        doctor::is_content_only_with("django", install::start());
    }
}

#[test]
fn people_work_in_django_during_a_crowd_and_nothing_leaks() {
    if !install::is_possible() {
        return;
    }
    let site = install::start();
    let answers = Crowd::new(&site, FLOOD).with_consent_cookie().during(|| {
        an_editor_works(&site);
        a_reader_sends_a_form(&site);
    });
    answers.assert_all(200, "The bridge is ");
    for secret in ["Signed in", "Aiko"] {
        answers.assert_none_shows(secret);
    }
}

fn an_editor_works(site: &Site) {
    let mut editor = Browser::new(site);
    editor.open("/admin/town/article/1/change/");
    editor.fill("#id_username", "editor");
    editor.fill("#id_password", "river-in-flood");
    editor.submit("[type=submit]");
    editor.fill("#id_text", "The bridge is closed.");
    editor.attach("#id_attachment", "shelters.txt", &checks::upload());
    checks::is_corrected(site, FLOOD, "The bridge is closed.", || editor.click("[name=_save]"));
    editor.wait_for("document.body.innerText.includes('was changed successfully')");

    checks::is_private(site, &mut editor, "/admin/", "Site administration");
    checks::is_private(site, &mut editor, "/news/draft/", "The dam may break.");
    checks::is_private(site, &mut editor, FLOOD, "Signed in as editor");
    checks::is_uploaded(site, editor.eval("document.querySelector('p a').href").as_str().unwrap());
}

fn a_reader_sends_a_form(site: &Site) {
    // Others have opened the form first, and each has a token of their own.
    let [first, second] = [(); 2].map(|()| {
        let mut visitor = Visitor::at(site, &site.proxies[0]);
        visitor.get("/volunteer/");
        visitor.cookies.remove("csrftoken").expect("the form came without its cookie")
    });
    assert_ne!(first, second);

    let mut reader = Browser::new(site);
    reader.open("/volunteer/");
    reader.fill("[name=name]", "Aiko");
    reader.submit("button");
    reader.assert_shows("Thank you, Aiko.");
    reader.open(FLOOD);
    reader.assert_shows("The bridge is closed.");
    assert!(!reader.text("body").contains("Aiko"), "the message is shown once");
}
