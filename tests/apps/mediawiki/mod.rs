//! MediaWiki, with the guide's settings and without.

mod install;

use std::time::Instant;

use crate::browser::Browser;
use crate::crowd::Crowd;
use crate::mirror::{await_crawl_since, mirror_status};
use crate::recording::Recording;
use crate::site::Site;
use crate::{checks, doctor};

const FLOOD: &str = "/index.php?title=Flood";
const ARTICLE: &str = "The bridge is open.";

#[test]
fn crowds_stay_away_from_a_wiki_that_knows_of_no_cache_and_outlast_php() {
    if !install::is_possible() {
        return;
    }
    let site = install::start(&[]);
    crowds_stay_away(&site);
    // This wiki marks every page as private, so its headers do not tell these from the crowd's.
    checks::is_private(&site, &mut sign_in(&site), FLOOD, "Log out");
    site.kill_application();
    checks::is_still_read(&site, FLOOD, ARTICLE);
}

#[test]
fn crowds_stay_away_from_a_wiki_with_the_recipe_and_outlast_php() {
    if !install::is_possible() {
        return;
    }
    let site = install::start(&["LocalSettings.php"]);
    crowds_stay_away(&site);
    site.kill_application();
    // The copy would not expire for hours.
    site.home.run(&format!("floodway purge --soft {}", site.scheme.url(FLOOD)));
    checks::is_still_read(&site, FLOOD, ARTICLE);
}

#[test]
fn a_mirrored_wiki_keeps_its_articles_and_styles_and_its_special_pages_are_no_trap() {
    if !install::is_possible() {
        return;
    }
    let began = Instant::now();
    let mut site = install::start_with(&["LocalSettings.php"], &["mirror: true"]);
    await_crawl_since(&site, began);
    let requests = site.read("access.log").matches("Floodway (mirror)").count();
    let left_out = mirror_status(&site.home)["left_out"].to_string();
    println!("{requests} requests in {:.0?}, which left out {left_out}", began.elapsed());
    assert!((10..600).contains(&requests), "{requests}");

    site.lose_home_and_crash_the_proxies();
    let page = Recording::of(&mut Browser::new(&site), FLOOD);
    assert!(page.text.contains(ARTICLE), "{}", page.text);
    let styles = Vec::from_iter(page.loaded.iter().filter(|(url, _)| url.contains("only=styles")));
    assert!(!styles.is_empty() && styles.iter().all(|(_, status)| **status == 200), "{page:#?}");
}

fn crowds_stay_away(site: &Site) {
    checks::is_absorbed("an article", &Crowd::new(site, FLOOD), 200, ARTICLE);
    let crowd = Crowd::new(site, "/index.php?title=Consent").with_consent_cookie();
    checks::is_absorbed("a consent cookie", &crowd, 200, ARTICLE);
    let crowd = Crowd::new(site, "/index.php?title=Folod");
    checks::is_absorbed("a mistyped link", &crowd, 404, "no text in this page");
}

#[test]
fn people_work_in_a_wiki_during_a_crowd_and_nothing_leaks() {
    if !install::is_possible() {
        return;
    }
    let site = install::start(&["LocalSettings.php"]);
    let answers = Crowd::new(&site, FLOOD).with_consent_cookie().during(|| {
        an_editor_works(&site);
        a_reader_writes_on_the_talk_page(&site);
    });
    answers.assert_all(200, "The bridge is ");
    for secret in ["Log out", "The dam may break."] {
        answers.assert_none_shows(secret);
    }
}

#[test]
fn a_wiki_with_https_can_purge_without_tls() {
    if !install::is_possible() {
        return;
    }
    let site = install::start(&["LocalSettings.php", "Purges without TLS"]);
    corrects_through_the_api(&site, &mut sign_in(&site));
}

#[test]
fn doctor_advises_the_preset_for_a_wiki_and_then_finds_nothing_wrong() {
    if install::is_possible() {
        for recipes in [&[][..], &["LocalSettings.php"]] {
            doctor::is_content_only_with("mediawiki", install::start(recipes));
        }
    }
}

fn sign_in(site: &Site) -> Browser<'_> {
    let mut editor = Browser::new(site);
    editor.open("/index.php?title=Special:UserLogin&returnto=Flood");
    editor.fill("#wpName1", "Editor");
    editor.fill("#wpPassword1", "river-in-flood");
    editor.submit("#wpLoginAttempt");
    editor.assert_shows("Log out");
    editor
}

fn an_editor_works(site: &Site) {
    let mut editor = sign_in(site);
    checks::is_private(site, &mut editor, FLOOD, "Log out");
    checks::is_private(
        site,
        &mut editor,
        "/index.php?title=Special:Preferences",
        "Member of groups",
    );

    editor.open("/index.php?title=Flood&action=edit");
    editor.fill("#wpTextbox1", "The dam may break.");
    editor.submit("#wpPreview");
    editor.assert_shows("The dam may break.");
    editor.fill("#wpTextbox1", "The bridge is closed.");
    checks::is_corrected(site, FLOOD, "The bridge is closed.", || editor.click("#wpSave"));
    editor.wait_for("document.querySelector('.action-view') && document.readyState == 'complete'");
    editor.assert_shows("The bridge is closed.");

    editor.open("/index.php?title=Special:Upload");
    editor.attach("#wpUploadFile", "shelters.txt", &checks::upload());
    editor.submit("[name=wpUpload]");
    let url = editor.eval("document.querySelector('.fullMedia a').href");
    checks::is_uploaded(site, url.as_str().unwrap());

    corrects_through_the_api(site, &mut editor);
}

/// The edit form redirects to the article, which outdates its copy with no purge. The visual editor
/// saves through the API, and then there is only the purge.
fn corrects_through_the_api(site: &Site, editor: &mut Browser) {
    editor.wait_for("mw.loader.using");
    let edit = "void mw.loader.using('mediawiki.api')
        .then(() => new mw.Api().edit('Flood', () => 'The bridge is gone.'))";
    checks::is_corrected(site, FLOOD, "The bridge is gone.", || drop(editor.eval(edit)));
}

fn a_reader_writes_on_the_talk_page(site: &Site) {
    let mut reader = Browser::new(site);
    reader.open("/index.php?title=Talk:Flood");
    reader.open("/index.php?title=Talk:Flood&action=edit");
    reader.fill("#wpTextbox1", "Bring boots. ~~~");
    reader.submit("#wpSave");
    // The signature is the address that the wiki took the reader to have.
    reader.assert_shows(&format!("Bring boots. {}", site.visitors.address));
}
