//! Follows a zone file's directives, and fills in what each record leaves out.

use std::path::Path;
use std::sync::Arc;

use hickory_proto::rr::{Name, RData, Record};

use super::lexer::{Lexer, Statement};
use super::origin::{self, AssumedOrigin};
use super::providers::{self, AliasData, ProviderAlias, ProviderFeature};
use super::token::Token;
use super::{Diagnostic, Entry, Location, Open, Result, rdata};

/// How deeply `$INCLUDE` may nest. This also stops a file that includes itself.
const MAX_DEPTH: usize = 8;

/// The most includes in all. Depth alone is a weak limit, since each file can include many others.
const MAX_INCLUDES: usize = 256;

/// What a small server can hold beside its cache.
pub(crate) const MAX_RECORDS: usize = 100_000;

/// What a file and those that it includes say, before the rules of a zone are applied.
#[derive(Default)]
pub(super) struct Contents {
    pub(super) entries: Vec<Entry>,
    pub(super) aliases: Vec<ProviderAlias>,
    pub(super) assumed_origin: Option<AssumedOrigin>,
    /// Whether an absolute name in the file is below the assumed origin. The origin itself does not
    /// count, since the file may be named after its name server.
    pub(super) confirms_origin: bool,
    pub(super) is_from_cloudflare: bool,
}

pub(super) fn read(file: &Arc<Path>, text: &str, open: Open) -> Result<Contents> {
    let mut reader = Reader {
        open,
        contents: Contents::default(),
        origin_of_file_name: origin::from_file_name(file),
        default_ttl: None,
        last_ttl: None,
        includes: 0,
    };
    reader.file(file, text, Scope { origin: None, owner: None, depth: 0 })?;
    let mut contents = reader.contents;
    contents.is_from_cloudflare = providers::is_from_cloudflare(text, &contents.entries);
    if contents.is_from_cloudflare {
        providers::resolve_automatic_ttls(&mut contents.entries);
    }
    Ok(contents)
}

struct Reader<'a> {
    open: Open<'a>,
    contents: Contents,
    origin_of_file_name: Option<Name>,
    default_ttl: Option<u32>,
    last_ttl: Option<u32>,
    includes: usize,
}

/// What an included file inherits, but cannot change for the file that includes it.
#[derive(Clone)]
struct Scope {
    origin: Option<Name>,
    owner: Option<Name>,
    depth: usize,
}

impl Reader<'_> {
    fn file(&mut self, file: &Arc<Path>, text: &str, mut scope: Scope) -> Result<()> {
        let mut lexer = Lexer::new(file.clone(), text);
        while let Some(mut statement) = lexer.statement()? {
            match statement.next_if(|token| token.text.starts_with('$')) {
                Some(directive) => self.directive(&directive, statement, &mut scope)?,
                None => self.record(statement, &mut scope)?,
            }
        }
        Ok(())
    }

    fn directive(&mut self, name: &Token, mut rest: Statement, scope: &mut Scope) -> Result<()> {
        // The first origin has nothing to be relative to, so its last dot may be left out.
        let base = scope.origin.clone().unwrap_or_else(Name::root);
        if name.is("$ORIGIN") {
            let origin = rest.require("the name").and_then(|token| token.name(Some(&base)));
            scope.origin = Some(origin.map_err(with_example("$ORIGIN example.org."))?);
        } else if name.is("$TTL") {
            let ttl = rest.require("the time").and_then(|token| token.period());
            self.default_ttl = Some(ttl.map_err(with_example("$TTL 1h"))?);
        } else if name.is("$INCLUDE") {
            let path =
                rest.require("the file's name").map_err(with_example("$INCLUDE mail.zone"))?;
            let origin = rest.next().map(|token| token.name(Some(&base))).transpose()?;
            let origin = origin.or_else(|| scope.origin.clone());
            self.include(&path, Scope { origin, depth: scope.depth + 1, ..scope.clone() })?;
        } else {
            let fix = if name.is("$GENERATE") {
                "Write its records out. BIND does that for a file that still has its NS records: \
                 `named-compilezone -o NEW_FILE ZONE FILE`."
            } else {
                "Choose from: $ORIGIN, $TTL, $INCLUDE."
            };
            return Err(name.location.diagnostic(format!("`{}` is not supported", name.text), fix));
        }
        rest.finish()
    }

    fn include(&mut self, name: &Token, scope: Scope) -> Result<()> {
        self.includes += 1;
        if scope.depth > MAX_DEPTH || self.includes > MAX_INCLUDES {
            let problem =
                format!("`$INCLUDE` goes over {MAX_DEPTH} files deep, or {MAX_INCLUDES} in all");
            return Err(name.location.diagnostic(problem, "See whether a file includes itself."));
        }
        let path = name.location.file.parent().unwrap_or(Path::new("")).join(name.text);
        let text = (self.open)(&path).map_err(|error| {
            let fix = "The path starts at the folder of the file that includes it.";
            name.location.diagnostic(format!("cannot read {}: {error}", path.display()), fix)
        })?;
        self.file(&path.into(), &text, scope)
    }

    fn record(&mut self, mut tokens: Statement, scope: &mut Scope) -> Result<()> {
        let (location, feature) =
            (tokens.start.clone(), ProviderFeature::in_comment(tokens.comment));
        if self.contents.entries.len() + self.contents.aliases.len() >= MAX_RECORDS {
            let problem = format!("the zone has more than {MAX_RECORDS} records");
            return Err(
                location.diagnostic(problem, "Serve it elsewhere, and delegate only the sites.")
            );
        }
        self.look_for_assumed_origin(&tokens);
        let owner_token = owner_token(&mut tokens)?;
        let stated_ttl = ttl_and_class(&mut tokens)?;
        let kind =
            tokens.require("the record's type").map_err(with_example("www IN A 192.0.2.1"))?;
        if let Some(token) = owner_token {
            scope.owner = Some(self.owner(&token, &kind, scope)?);
        }
        let name = scope.owner.clone().ok_or_else(|| {
            let problem = "an indented record takes the name of the one above, but there is none";
            location.diagnostic(problem, "Start the line with a name, or with `@`.")
        })?;
        if kind.is("SOA") {
            // BIND has the zone's name from its own settings, so exports often lack `$ORIGIN`.
            scope.origin.get_or_insert_with(|| name.clone());
        }
        self.last_ttl = stated_ttl.or(self.last_ttl);

        let origin = scope.origin.as_ref();
        if let Some(AliasData { kinds, target, ttl }) =
            providers::alias(&kind, &mut tokens, origin)?
        {
            tokens.finish()?;
            let ttl = self.ttl(ttl.or(stated_ttl), &location)?;
            self.contents.aliases.extend(kinds.into_iter().map(|kind| ProviderAlias {
                name: name.clone(),
                ttl,
                kind,
                target: target.clone(),
                location: location.clone(),
            }));
            return Ok(());
        }
        let data = rdata::read(&kind, tokens, origin)?;
        if let (None, None, RData::SOA(soa)) = (self.default_ttl, self.last_ttl, &data) {
            // What MINIMUM meant before RFC 2308 brought `$TTL`.
            self.default_ttl = Some(soa.minimum);
        }
        let record = Record::from_rdata(name, self.ttl(stated_ttl, &location)?, data);
        self.contents.entries.push(Entry { record, location, feature });
        Ok(())
    }

    fn ttl(&self, stated: Option<u32>, location: &Location) -> Result<u32> {
        stated.or(self.default_ttl).or(self.last_ttl).ok_or_else(|| {
            location
                .diagnostic("this record has no TTL", "Put a default above it, as in `$TTL 1h`.")
        })
    }

    fn owner(&mut self, token: &Token, kind: &Token, scope: &mut Scope) -> Result<Name> {
        if kind.is("SOA") && token.text != "@" {
            // Cloudflare leaves the last dot off the zone's name, but off no other name.
            let complete = token.name(Some(&Name::root()))?;
            let is_domain = complete.iter().len() > 1;
            if is_domain && scope.origin.as_ref().is_none_or(|origin| *origin == complete) {
                return Ok(complete);
            }
        }
        if let (None, Some(name)) = (&scope.origin, &self.origin_of_file_name)
            && !token.text.ends_with('.')
        {
            let assumed = AssumedOrigin { name: name.clone(), location: token.location.clone() };
            self.contents.assumed_origin.get_or_insert(assumed);
            scope.origin = Some(name.clone());
        }
        token.name(scope.origin.as_ref())
    }

    fn look_for_assumed_origin(&mut self, statement: &Statement) {
        let Some(origin) = &self.origin_of_file_name else { return };
        let complete = statement.rest().iter().filter(|token| token.text.ends_with('.'));
        let mut names = complete.filter_map(|token| token.name(None).ok());
        self.contents.confirms_origin |= names.any(|name| name != *origin && origin.zone_of(&name));
    }
}

fn owner_token<'t>(tokens: &mut Statement<'t>) -> Result<Option<Token<'t>>> {
    if tokens.is_indented {
        return Ok(None);
    }
    let token = tokens.require("the name")?;
    if token.text.starts_with('#') || token.text.starts_with("//") {
        let problem = format!("`{}` does not start a comment in a zone file", token.text);
        return Err(token.location.diagnostic(problem, "Use `;`."));
    }
    Ok(Some(token))
}

/// Reads the TTL and the class, and returns the TTL. Either may be missing, or come first.
fn ttl_and_class(tokens: &mut Statement) -> Result<Option<u32>> {
    // Windows Server notes here when a record was last refreshed.
    tokens.next_if(|token| token.text.starts_with("[AGE:"));
    let is_internet = |token: &Token| token.is("IN") || token.numbered("CLASS") == Some(1);
    let class = tokens.next_if(is_internet);
    let ttl = tokens.next_if(|token| token.text.starts_with(|c: char| c.is_ascii_digit()));
    if class.is_none() {
        tokens.next_if(is_internet);
    }
    let is_class =
        |token: &Token| token.is("CH") || token.is("HS") || token.numbered("CLASS").is_some();
    if let Some(class) = tokens.next_if(is_class) {
        return Err(class.location.diagnostic("only the class IN is served", "Remove the record."));
    }
    ttl.map(|token| token.period().map_err(with_example("www 1h IN A 192.0.2.1"))).transpose()
}

/// Returns a function that gives `example` as the fix to a diagnostic that has none.
pub(super) fn with_example(example: &str) -> impl Fn(Diagnostic) -> Diagnostic {
    move |diagnostic| match &*diagnostic.fix {
        "" => Diagnostic { fix: format!("Write it as in `{example}`."), ..diagnostic },
        _ => diagnostic,
    }
}
