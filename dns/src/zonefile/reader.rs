//! Follows a zone file's directives, and fills in what each record leaves out.

use std::path::Path;
use std::sync::Arc;

use hickory_proto::rr::{Name, RData, Record};

use super::lexer::{Lexer, Statement};
use super::word::Word;
use super::{Entry, Fault, Open, Result, rdata};

/// Of files within files. One that includes itself ends here.
const MAX_DEPTH: usize = 8;

/// Files that each include another several times multiply, so depth alone bounds little.
const MAX_INCLUDES: usize = 256;

/// What a small server can hold beside its cache.
const MAX_RECORDS: usize = 100_000;

pub(super) fn read(file: &Arc<Path>, text: &str, open: Open) -> Result<Vec<Entry>> {
    let mut reader =
        Reader { open, entries: Vec::new(), default_ttl: None, last_ttl: None, includes: 0 };
    reader.file(file, text, Scope { origin: None, owner: None, depth: 0 })?;
    Ok(reader.entries)
}

struct Reader<'a> {
    open: Open<'a>,
    entries: Vec<Entry>,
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
            match statement.next_if(|word| word.text.starts_with('$')) {
                Some(directive) => self.directive(&directive, statement, &mut scope)?,
                None => self.record(statement, &mut scope)?,
            }
        }
        Ok(())
    }

    fn directive(&mut self, name: &Word, mut rest: Statement, scope: &mut Scope) -> Result<()> {
        // The first origin has nothing to be relative to, so its last dot may be left out.
        let base = scope.origin.clone().unwrap_or_else(Name::root);
        if name.is("$ORIGIN") {
            let origin = rest.require("the name").and_then(|word| word.name(Some(&base)));
            scope.origin = Some(origin.map_err(as_in("$ORIGIN example.org."))?);
        } else if name.is("$TTL") {
            let ttl = rest.require("the time").and_then(|word| word.period());
            self.default_ttl = Some(ttl.map_err(as_in("$TTL 1h"))?);
        } else if name.is("$INCLUDE") {
            let path = rest.require("the file's name").map_err(as_in("$INCLUDE mail.zone"))?;
            let origin = rest.next().map(|word| word.name(Some(&base))).transpose()?;
            let origin = origin.or_else(|| scope.origin.clone());
            self.include(&path, Scope { origin, depth: scope.depth + 1, ..scope.clone() })?;
        } else {
            let fix = if name.is("$GENERATE") {
                "Write its records out. BIND's `named-compilezone` does that."
            } else {
                "Choose from: $ORIGIN, $TTL, $INCLUDE."
            };
            return Err(name.place.fault(format!("`{}` is not supported", name.text), fix));
        }
        rest.finish()
    }

    fn include(&mut self, name: &Word, scope: Scope) -> Result<()> {
        self.includes += 1;
        if scope.depth > MAX_DEPTH || self.includes > MAX_INCLUDES {
            let problem =
                format!("`$INCLUDE` goes over {MAX_DEPTH} files deep, or {MAX_INCLUDES} in all");
            return Err(name.place.fault(problem, "See whether a file includes itself."));
        }
        let path = name.place.file.parent().unwrap_or(Path::new("")).join(name.text);
        let text = (self.open)(&path).map_err(|error| {
            let fix = "The path starts at the folder of the file that includes it.";
            name.place.fault(format!("cannot read {}: {error}", path.display()), fix)
        })?;
        self.file(&path.into(), &text, scope)
    }

    fn record(&mut self, mut words: Statement, scope: &mut Scope) -> Result<()> {
        let place = words.start.clone();
        if self.entries.len() == MAX_RECORDS {
            let problem = format!("the zone has more than {MAX_RECORDS} records");
            return Err(place.fault(problem, "Serve it elsewhere, and delegate only the sites."));
        }
        let owner = owner(&mut words, scope)?;
        let stated_ttl = ttl_and_class(&mut words)?;
        let kind = words.require("the record's type").map_err(as_in("www IN A 192.0.2.1"))?;
        if kind.is("SOA") {
            // BIND has the zone's name from its own settings, so exports often lack `$ORIGIN`.
            scope.origin.get_or_insert_with(|| owner.clone());
        }
        let data = rdata::read(&kind, words, scope.origin.as_ref())?;

        self.last_ttl = stated_ttl.or(self.last_ttl);
        if let (None, None, RData::SOA(soa)) = (self.default_ttl, self.last_ttl, &data) {
            // What MINIMUM meant before RFC 2308 brought `$TTL`.
            self.default_ttl = Some(soa.minimum);
        }
        let ttl = stated_ttl.or(self.default_ttl).or(self.last_ttl).ok_or_else(|| {
            place.fault("this record has no TTL", "Put a default above it, as in `$TTL 1h`.")
        })?;
        self.entries.push(Entry { record: Record::from_rdata(owner, ttl, data), place });
        Ok(())
    }
}

fn owner(words: &mut Statement, scope: &mut Scope) -> Result<Name> {
    if !words.is_indented {
        let word = words.require("the name")?;
        if word.text.starts_with('#') || word.text.starts_with("//") {
            let problem = format!("`{}` does not start a comment in a zone file", word.text);
            return Err(word.place.fault(problem, "Use `;`."));
        }
        scope.owner = Some(word.name(scope.origin.as_ref())?);
    }
    scope.owner.clone().ok_or_else(|| {
        let problem = "an indented record takes the name of the one above, but there is none";
        words.start.fault(problem, "Start the line with a name, or with `@`.")
    })
}

/// Either may be left out, and either may come first.
fn ttl_and_class(words: &mut Statement) -> Result<Option<u32>> {
    // Windows Server notes here when a record was last refreshed.
    words.next_if(|word| word.text.starts_with("[AGE:"));
    let is_internet = |word: &Word| word.is("IN") || word.numbered("CLASS") == Some(1);
    let class = words.next_if(is_internet);
    let ttl = words.next_if(|word| word.text.starts_with(|c: char| c.is_ascii_digit()));
    if class.is_none() {
        words.next_if(is_internet);
    }
    let is_class = |word: &Word| word.is("CH") || word.is("HS") || word.numbered("CLASS").is_some();
    if let Some(class) = words.next_if(is_class) {
        return Err(class.place.fault("only the class IN is served", "Remove the record."));
    }
    ttl.map(|word| word.period().map_err(as_in("www 1h IN A 192.0.2.1"))).transpose()
}

/// Gives an example as the fix, to a fault that has no better one.
pub(super) fn as_in(example: &str) -> impl Fn(Fault) -> Fault {
    move |fault| match &*fault.fix {
        "" => Fault { fix: format!("Write it as in `{example}`."), ..fault },
        _ => fault,
    }
}
