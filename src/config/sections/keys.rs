//! How a section declares its keys, and what the operator is told about an unknown key.

use super::ALL;
use crate::config::yaml::diagnostic::{Result, choose_from, did_you_mean};
use crate::config::yaml::field::Field;

/// Declares the keys of one section, as a struct with a [`Key`] for each.
///
/// ```ignore
/// section!(PushKeys at "sites.<host>.push": rate, objects);
/// ```
///
/// A reader can reach a key only through this struct. So a key that is read but not declared does
/// not compile, and a key that is declared but never read gets a warning. The list of known keys
/// comes from the same declaration.
///
/// `doctor` names the keys in which two pool files differ, at the top level, in a node and in a
/// site. Those three sections use the second form, in which each key must also give the value by
/// which it is compared. A section further down is compared as a whole, with `==`.
macro_rules! section {
    ($name:ident at $path:literal: $($key:ident),+ $(,)?) => {
        pub(crate) struct $name<'a> {
            $(pub(crate) $key: $crate::config::sections::keys::Key<'a>,)+
        }

        impl<'a> $name<'a> {
            pub(crate) const SECTION: $crate::config::sections::keys::Section =
                $crate::config::sections::keys::Section {
                    path: $path,
                    keys: &[$(stringify!($key)),+],
                };

            /// Fails unless `field` is a map that has only this section's keys.
            pub(crate) fn of(
                field: &$crate::config::yaml::field::Field<'a>,
            ) -> $crate::config::yaml::diagnostic::Result<Self> {
                let key = Self::SECTION.keys_in(field)?;
                Ok(Self { $($key: key(stringify!($key))),+ })
            }
        }
    };
    ($name:ident at $path:literal, compared in |$it:ident: &$parsed:ty| {
        $($key:ident => $value:expr),+ $(,)?
    }) => {
        section!($name at $path: $($key),+);

        impl $name<'_> {
            /// The keys whose values differ between `ours` and `theirs`.
            pub(crate) fn differing(ours: &$parsed, theirs: &$parsed) -> Vec<&'static str> {
                let mut keys = Vec::new();
                $(
                    let our_value = { let $it = ours; &$value };
                    let their_value = { let $it = theirs; &$value };
                    keys.extend((our_value != their_value).then_some(stringify!($key)));
                )+
                keys
            }
        }
    };
}
pub(crate) use section;

/// A declared key, which the pool file may set or leave out.
pub(crate) struct Key<'a> {
    pub(crate) name: &'static str,
    /// The map that the key belongs in.
    pub(crate) parent: Field<'a>,
    value: Option<Field<'a>>,
}

impl<'a> Key<'a> {
    pub(crate) fn get(&self) -> Option<&Field<'a>> {
        self.value.as_ref()
    }

    /// Fails if the key is left out. `example` goes into the error message.
    pub(crate) fn require(&self, example: &str) -> Result<Field<'a>> {
        self.value.clone().ok_or_else(|| {
            let fix = format!("Add it, as in `{}: {example}`.", self.name);
            self.parent.diagnostic(format!("`{}` is missing", self.name), fix)
        })
    }

    /// Returns `None` if the key is left out.
    pub(crate) fn read<T>(&self, read: impl FnOnce(&Field<'a>) -> Result<T>) -> Result<Option<T>> {
        self.get().map(read).transpose()
    }

    /// The key's value, or an empty value if the key is left out.
    pub(crate) fn or_empty(&self) -> Field<'a> {
        self.value.clone().unwrap_or_else(|| self.parent.absent_child(self.name))
    }
}

/// The names of the keys that stand together at one level of the file.
#[derive(Debug, PartialEq)]
pub(crate) struct Section {
    pub(crate) path: &'static str,
    pub(crate) keys: &'static [&'static str],
}

impl Section {
    /// Refuses any unknown key in `map`, and returns a function that looks up a known key there.
    pub(crate) fn keys_in<'a>(&self, map: &Field<'a>) -> Result<impl Fn(&'static str) -> Key<'a>> {
        debug_assert!(ALL.contains(self), "add `{}` to `sections::ALL`", self.path);
        let entries = map.entries(self.keys[0])?;
        if let Some((key, field)) = entries.iter().find(|(key, _)| !self.has(key)) {
            return Err(field.diagnostic("unknown key", self.advice(key)));
        }
        Ok(move |name: &'static str| {
            let entry = entries.iter().find(|(typed, _)| typed.eq_ignore_ascii_case(name));
            Key { name, parent: map.clone(), value: entry.map(|(_, field)| field.clone()) }
        })
    }

    fn has(&self, key: &str) -> bool {
        self.keys.iter().any(|known| known.eq_ignore_ascii_case(key))
    }

    /// What to do about a key that this section does not have.
    fn advice(&self, key: &str) -> String {
        if key == "<<" {
            return "To merge, write `<<: *name`, where `&name` marks an earlier set of keys."
                .into();
        }
        if let Some((name, value)) = key.split_once(':').filter(|(name, _)| self.has(name)) {
            return format!("Put a space after the colon: `{name}: {value}`.");
        }
        if let Some((outer, inner)) = key.split_once('.').filter(|(outer, _)| self.has(outer)) {
            return format!("Nest the keys: `{outer}: {{{inner}: …}}`.");
        }
        let near = did_you_mean(key, self.keys.iter().copied());
        match (near, where_it_belongs(key)) {
            (Some(near), Some(elsewhere)) => format!("{near} {elsewhere}"),
            (_, Some(elsewhere)) => elsewhere,
            (_, None) => choose_from(key, self.keys),
        }
    }
}

/// Refuses a key that is indented as if it were the name of a node, a site or a region.
///
/// A node may well be called `cache`. So an entry passes if it holds any key of `inner`, which is
/// the section of each entry in `list`.
pub(crate) fn refuse_misplaced_keys(list: &Field, inner: &Section) -> Result<()> {
    for (key, field) in list.entries("<name>")? {
        let looks_named =
            field.entries(key).is_ok_and(|own| own.iter().any(|own| inner.has(own.0)));
        if let Some(advice) = where_it_belongs(key).filter(|_| !looks_named) {
            return Err(field.diagnostic("this key is at the wrong level", advice));
        }
    }
    Ok(())
}

/// Says which sections have this key. Returns `None` if none does.
fn where_it_belongs(key: &str) -> Option<String> {
    let levels = ALL.iter().filter(|section| section.has(key)).map(|section| match section.path {
        "" => "at the top level".to_owned(),
        path => format!("under `{path}`"),
    });
    let levels = levels.collect::<Vec<_>>().join(" or ");
    (!levels.is_empty()).then(|| format!("`{key}` belongs {levels}: check its indentation."))
}
