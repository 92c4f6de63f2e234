//! The `identity.…` parameters of templates, in policies and in identity tokens.

use serde::Serialize;

use super::Identity;
use super::record::{Metadata, Principal, fold};
use super::view::ids_of;

static NO_METADATA: Metadata = Metadata::new();

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Parameter<'p> {
    Entity(Field<'p>),
    Alias { accessor: &'p str, field: Field<'p> },
    AliasCustomMetadata { accessor: &'p str, key: Option<&'p str> },
    GroupById { id: &'p str, field: Field<'p> },
    GroupByName { name: &'p str, field: Field<'p> },
    GroupIds,
    GroupNames,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Field<'p> {
    Id,
    Name,
    /// The value under one key, or else all.
    Metadata(Option<&'p str>),
}

/// What is missing is empty.
#[derive(Serialize)]
#[serde(untagged)]
pub(super) enum Value<'i> {
    Text(&'i str),
    List(Vec<&'i str>),
    Map(&'i Metadata),
}

/// Whether a policy's path may have this between double braces: it must stand for one text.
pub(crate) fn is_template_parameter(text: &str) -> bool {
    use Parameter::{Alias, AliasCustomMetadata, Entity, GroupById, GroupByName, GroupIds, GroupNames};
    match Parameter::parse(text) {
        Some(Entity(field) | Alias { field, .. } | GroupById { field, .. } | GroupByName { field, .. }) => {
            field != Field::Metadata(None)
        }
        Some(AliasCustomMetadata { key, .. }) => key.is_some(),
        Some(GroupIds | GroupNames) | None => false,
    }
}

impl<'p> Parameter<'p> {
    pub fn parse(text: &'p str) -> Option<Self> {
        match step(text.strip_prefix("identity.")?)? {
            ("entity", "groups.ids") => Some(Self::GroupIds),
            ("entity", "groups.names") => Some(Self::GroupNames),
            ("entity", rest) => match rest.strip_prefix("aliases.") {
                Some(rest) => Self::of_alias(rest),
                None => Field::parse(rest).map(Self::Entity),
            },
            ("groups", rest) => {
                let (by, rest) = step(rest)?;
                // A group's name may have dots in it.
                let dot = rest.find(".metadata.").or_else(|| rest.rfind('.')).filter(|dot| *dot > 0)?;
                let (group, field) = (&rest[..dot], Field::parse(&rest[dot + 1..])?);
                match by {
                    "ids" => Some(Self::GroupById { id: group, field }),
                    "names" => Some(Self::GroupByName { name: group, field }),
                    _ => None,
                }
            }
            _ => None,
        }
    }

    fn of_alias(text: &'p str) -> Option<Self> {
        let (accessor, rest) = step(text)?;
        match (Field::parse(rest), rest.strip_prefix("custom_").and_then(Field::parse)) {
            (Some(field), _) => Some(Self::Alias { accessor, field }),
            (_, Some(Field::Metadata(key))) => Some(Self::AliasCustomMetadata { accessor, key }),
            _ => None,
        }
    }

    pub fn value(self, identity: &Identity) -> Value<'_> {
        let (entity, mut groups) = (&*identity.entity, identity.groups.iter().map(|group| &**group));
        match self {
            Self::Entity(field) => field.of_principal(Some(entity)),
            Self::Alias { accessor, field } => {
                field.of(entity.alias_on(accessor).map(|alias| (&*alias.id, &*alias.name, &alias.metadata)))
            }
            Self::AliasCustomMetadata { accessor, key } => {
                Field::Metadata(key).of(entity.alias_on(accessor).map(|alias| ("", "", &alias.custom_metadata)))
            }
            Self::GroupById { id, field } => field.of_principal(groups.find(|group| group.id == id)),
            Self::GroupByName { name, field } => {
                let name = fold(name);
                field.of_principal(groups.find(|group| fold(&group.name) == name))
            }
            Self::GroupIds => Value::List(ids_of(&identity.groups)),
            Self::GroupNames => Value::List(groups.map(|group| group.name.as_str()).collect()),
        }
    }
}

impl<'p> Field<'p> {
    fn parse(text: &'p str) -> Option<Self> {
        match (text, step(text)) {
            ("id", _) => Some(Self::Id),
            ("name", _) => Some(Self::Name),
            ("metadata", _) => Some(Self::Metadata(None)),
            (_, Some(("metadata", key))) => Some(Self::Metadata(Some(key))),
            _ => None,
        }
    }

    fn of_principal<K>(self, record: Option<&Principal<K>>) -> Value<'_> {
        self.of(record.map(|record| (&*record.id, &*record.name, &record.metadata)))
    }

    fn of<'i>(self, record: Option<(&'i str, &'i str, &'i Metadata)>) -> Value<'i> {
        let (id, name, metadata) = record.unwrap_or(("", "", &NO_METADATA));
        match self {
            Self::Id => Value::Text(id),
            Self::Name => Value::Text(name),
            Self::Metadata(Some(key)) => Value::Text(metadata.get(key).map_or("", String::as_str)),
            Self::Metadata(None) => Value::Map(metadata),
        }
    }
}

/// The first word and the rest, neither empty.
fn step(text: &str) -> Option<(&str, &str)> {
    text.split_once('.').filter(|(first, rest)| !first.is_empty() && !rest.is_empty())
}
