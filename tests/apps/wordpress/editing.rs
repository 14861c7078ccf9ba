//! What an editor and a reader do in WordPress's own pages.

use serde_json::json;

use crate::browser::Browser;
use crate::checks;
use crate::site::Site;

pub(super) fn sign_in(site: &Site) -> Browser<'_> {
    let mut editor = Browser::new(site);
    editor.open("/wp-login.php");
    // The page's script empties the password before it sets the focus.
    editor.wait_for("document.activeElement.id == 'user_login'");
    editor.fill("#user_login", "editor");
    editor.fill("#user_pass", "river-in-flood");
    editor.submit("#wp-submit");
    editor.assert_shows("Dashboard");
    editor
}

/// Opens the post `/flood/` in the block editor, and replaces its text without saving it.
pub(super) fn rewrite(editor: &mut Browser, text: &str) {
    editor.open("/wp-admin/post.php?post=100&action=edit");
    editor.wait_for("wp.data.select('core/block-editor').getBlockCount()");
    let block = format!("wp.blocks.createBlock('core/paragraph', {})", json!({"content": text}));
    editor.eval(&format!("void wp.data.dispatch('core/editor').resetEditorBlocks([{block}])"));
    editor.wait_for("wp.data.select('core/editor').isEditedPostDirty()");
}

pub(super) fn save(editor: &mut Browser) {
    editor.click(".editor-post-publish-button[aria-disabled=false]");
}

pub(super) fn await_saved(editor: &mut Browser) {
    editor.wait_for("document.body.textContent.includes('Post updated.')");
}

/// The plugin purges nothing for this.
pub(super) fn rename_site(editor: &mut Browser, title: &str) {
    editor.open("/wp-admin/options-general.php");
    editor.fill("#blogname", title);
    editor.submit("#submit");
    editor.assert_shows("Settings saved.");
}

/// Returns the URL of the uploaded file.
pub(super) fn upload(editor: &mut Browser) -> String {
    editor.open("/wp-admin/media-new.php?browser-uploader");
    editor.attach("#async-upload", "shelters.txt", &checks::upload());
    editor.submit("#html-upload");
    editor.open("/wp-admin/upload.php?mode=list");
    let url = editor.eval("document.querySelector('.copy-attachment-url').dataset.clipboardText");
    url.as_str().unwrap().into()
}

pub(super) fn comment(reader: &mut Browser, path: &str, text: &str) {
    reader.open(path);
    reader.fill("#comment", text);
    reader.fill("#author", "Aiko");
    reader.fill("#email", "aiko@example.org");
    reader.click("#wp-comment-cookies-consent");
    reader.submit("#submit");
    reader.assert_shows("awaiting moderation");
}

pub(super) fn unlock(reader: &mut Browser, path: &str) {
    reader.open(path);
    reader.fill("[name=post_password]", "sandbag");
    reader.submit(".post-password-form [type=submit]");
}
