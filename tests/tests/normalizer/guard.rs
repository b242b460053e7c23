//! Which edits the guard passes. An edit is two types here: the lock file is told that one was the other.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

use eventstore::{SchemaLock, Value, Versioned, event, normalize, upcast};
use serde::{Deserialize, Serialize};

/// The lock file of this program as it is.
pub static LOCKED: LazyLock<Value> = LazyLock::new(|| {
    let file = tempfile::NamedTempFile::new().unwrap().into_temp_path();
    std::fs::remove_file(&file).unwrap();
    SchemaLock::new(&file).update().unwrap();
    std::fs::read_to_string(&file).unwrap().parse().unwrap()
});

/// What the guard says to events that were stored as `old` and are now read as `new`.
pub fn verdict(old: &str, new: &str) -> Result<(), String> {
    let (mut lock, file) = (LOCKED.clone(), tempfile::NamedTempFile::new().unwrap());
    lock["events"][new] = LOCKED["events"][old].clone();
    std::fs::write(&file, lock.to_string()).unwrap();
    SchemaLock::new(&file).check().map_err(|error| error.to_string())
}

#[track_caller]
pub fn passes<Old: Versioned, New: Versioned>() {
    verdict(Old::NAME, New::NAME).unwrap_or_else(|message| panic!("{message}"));
}

#[track_caller]
pub fn refuses<Old: Versioned, New: Versioned>(change: &str) {
    eventstore_tests::assert_error(verdict(Old::NAME, New::NAME), &[change]);
}

macro_rules! shapes {
    ($($(#[$attribute:meta])* $name:literal $kind:tt $type:ident $body:tt)*) => {$(
        #[event(stream = "edit", name = $name)]
        $(#[$attribute])*
        $kind $type $body
    )*};
}

shapes! {
    "base" struct Base { id: u32, name: String }
    /// A comment.
    "reordered" struct Reordered { #[serde(rename = "name")] title: String, id: u32 }
    "optional" struct Optional { id: u32, name: String, note: Option<String>, #[serde(default)] tags: Vec<u8> }
    "required" struct Required { id: u32, name: String, note: String }
    "removed" struct Removed { id: u32 }
    "renamed" struct Renamed { id: u32, title: String }
    "aliased" struct Aliased { id: u32, #[serde(alias = "name")] title: String }
    "wider" struct Wider { id: i64, name: Option<String> }
    "narrower" struct Narrower { id: i32, name: String }
    "retyped" struct Retyped { id: String, name: String }
    "limited" struct Limited { id: u32, #[schemars(length(max = 9))] name: String }
    #[serde(deny_unknown_fields)]
    "closed" struct Closed { id: u32, name: String }
}

#[test]
fn comments_rust_names_order_optional_fields_aliases_and_wider_types_pass() {
    passes::<Base, Reordered>();
    passes::<Base, Optional>();
    passes::<Base, Aliased>();
    passes::<Base, Wider>();
    passes::<Limited, Base>();
}

#[test]
fn required_removed_renamed_and_narrowed_fields_are_refused() {
    refuses::<Base, Required>("$.note: the field is new and required");
    refuses::<Optional, Required>("$.note: the field may be absent, but is now required");
    refuses::<Base, Removed>("$.name: the field was removed or renamed");
    refuses::<Base, Renamed>("$.name: the field was removed or renamed");
    refuses::<Base, Narrower>("$.id: the type was narrowed from integer (uint32) to integer (int32)");
    refuses::<Base, Retyped>("$.id: the type changed from integer (uint32) to string");
    refuses::<Wider, Base>("$.name: it may be null");
    refuses::<Base, Limited>("$.name: the length");
    refuses::<Base, Closed>("unknown keys are no longer accepted");
}

shapes! {
    "enum" enum Way { Walk, Van(u16), Ship { knots: u8 } }
    "enum-more" enum WayMore { Fly, Ship { knots: u8, flag: Option<String> }, Van(u32), Walk }
    "enum-fewer" enum WayFewer { Van(u16), Ship { knots: u8 } }
    "enum-renamed" enum WayRenamed { Walk, Lorry(u16), Ship { knots: u8 } }
    "enum-aliased" enum WayAliased { #[serde(alias = "Walk")] Stroll, #[serde(alias = "Van")] Lorry(u16), Ship { knots: u8 } }
    "enum-narrower" enum WayNarrower { Walk, Van(u8), Ship { knots: u8 } }
    #[serde(tag = "by")]
    "tagged" enum Tagged { Walk, Ship { knots: u16 } }
    #[serde(tag = "by")]
    "tagged-more" enum TaggedMore { Walk, Fly, #[serde(alias = "Ship")] Boat { knots: u16 } }
    #[serde(tag = "by")]
    "tagged-narrower" enum TaggedNarrower { Walk, Ship { knots: u8 } }
}

#[test]
fn variants_may_be_added_or_aliased_but_not_removed_renamed_or_narrowed() {
    passes::<Way, WayMore>();
    passes::<Way, WayAliased>();
    passes::<Tagged, TaggedMore>();
    refuses::<Way, WayFewer>("variant `Walk` was removed or renamed");
    refuses::<Way, WayRenamed>("variant `Van` was removed or renamed");
    refuses::<Way, WayNarrower>("$.Van: the type was narrowed");
    refuses::<TaggedMore, Tagged>("variant `Fly` was removed or renamed");
    refuses::<Tagged, TaggedNarrower>("$.knots: the type was narrowed");
    assert!(verdict(Way::NAME, Tagged::NAME).is_err());
}

#[derive(Serialize, Deserialize)]
struct Node {
    weight: u16,
    children: BTreeMap<String, Vec<Node>>,
}

#[derive(Serialize, Deserialize, schemars::JsonSchema)]
struct DeclaredNode {
    weight: u32,
    children: BTreeMap<String, Vec<DeclaredNode>>,
    #[serde(default)]
    label: String,
}

#[derive(Serialize, Deserialize)]
struct AliasedNode {
    #[serde(alias = "weight")]
    mass: u16,
    children: BTreeMap<String, Vec<AliasedNode>>,
}

#[derive(Serialize, Deserialize)]
struct NarrowBelow {
    weight: u16,
    children: BTreeMap<String, Vec<LightNode>>,
}

#[derive(Serialize, Deserialize)]
struct LightNode {
    weight: u8,
    children: BTreeMap<String, Vec<LightNode>>,
}

shapes! {
    "deep" struct Deep { root: Option<Node>, ids: Vec<u8> }
    "deep-declared" struct DeepDeclared { root: Option<DeclaredNode>, ids: Vec<u8> }
    "deep-aliased" struct DeepAliased { root: Option<AliasedNode>, ids: Vec<u8> }
    "deep-narrow" struct DeepNarrow { root: Option<NarrowBelow>, ids: Vec<u8> }
    "deep-set" struct DeepSet { root: Option<Node>, ids: BTreeSet<u8> }
    "deep-tuple" struct DeepTuple { root: Option<Node>, ids: (u8, u8) }
}

#[test]
fn changes_are_found_deep_in_recursive_plain_types() {
    passes::<Deep, DeepDeclared>();
    passes::<Deep, DeepAliased>();
    passes::<DeepTuple, Deep>();
    refuses::<Deep, DeepNarrow>("$.root.children.*[*].weight: the type was narrowed");
    refuses::<DeepDeclared, Deep>("$.root.label: the field was removed");
    refuses::<Deep, DeepSet>("$.ids: the constraint `uniqueItems`");
    refuses::<Deep, DeepTuple>("$.ids: the number of items");
}

#[derive(Serialize, Deserialize, schemars::JsonSchema)]
struct PlainTag {
    text: String,
}

#[normalize(name = "tag")]
struct TagV1 {
    text: String,
}

#[normalize(name = "tag", version = 2)]
struct Tag {
    words: Vec<String>,
}

#[upcast(from = 1)]
fn split(old: TagV1) -> Tag {
    Tag { words: old.text.split(' ').map(str::to_owned).collect() }
}

#[normalize(name = "label")]
struct Label {
    text: String,
}

#[normalize(name = "counter")]
struct Counter {
    text: u8,
}

shapes! {
    "holds-plain" struct HoldsPlain { tag: Option<PlainTag> }
    "holds-old" struct HoldsOld { tag: Option<TagV1> }
    "holds-new" struct HoldsNew { tag: Option<Tag> }
    "holds-always" struct HoldsAlways { tag: Tag }
    "holds-label" struct HoldsLabel { tag: Option<Label> }
    "holds-counter" struct HoldsCounter { tag: Option<Counter> }
}

#[test]
fn a_nested_values_new_version_needs_none_of_its_parent() {
    passes::<HoldsOld, HoldsNew>();
    passes::<HoldsAlways, HoldsNew>();
    refuses::<HoldsNew, HoldsAlways>("$.tag: it may be null");
    refuses::<HoldsNew, HoldsOld>("$.tag: the type changed from `tag` version 2");
    refuses::<HoldsOld, HoldsLabel>("$.tag: the type changed");
    refuses::<HoldsOld, HoldsPlain>("$.tag");
}

#[test]
fn a_plain_type_may_become_a_value_if_its_unmarked_data_reads() {
    passes::<HoldsPlain, HoldsLabel>();
    refuses::<HoldsPlain, HoldsNew>("`unmarked = ..`");
    refuses::<HoldsPlain, HoldsCounter>("$.tag.text: the type changed from string");
}

#[derive(Default, Serialize, Deserialize, schemars::JsonSchema)]
struct PlainTagged {
    text: String,
    colour: u8,
}

fn word(_: &Computed) -> &'static str {
    "word"
}

shapes! {
    "flat-maybe" struct FlatMaybe { id: u32, name: String, #[serde(flatten)] tag: Option<PlainTag> }
    "flat-maybe-more" struct FlatMaybeMore { id: u32, name: String, #[serde(flatten)] tag: Option<PlainTagged> }
    "flat-always" struct FlatAlways { id: u32, name: String, #[serde(flatten)] tag: PlainTag }
    #[derive(Default)]
    #[serde(default)]
    "flat-default" struct FlatDefault { id: u32, name: String, #[serde(flatten)] tag: PlainTagged }
    "parsed" struct Parsed { id: u32, #[normalize(as_string)] name: u16 }
    "parsed-wider" struct ParsedWider { id: u32, #[normalize(as_string)] name: i64 }
    "single" struct Single { id: f32, name: String }
    "double" struct Double { id: f64, name: String }
    "merged" struct Merged { #[serde(alias = "name")] id: Value }
    #[serde(untagged)]
    "untagged" enum Untagged { Full { a: u8, b: u8 } }
    #[serde(untagged)]
    "untagged-before" enum UntaggedBefore { Short { a: u8 }, Full { a: u8, b: u8 } }
    #[serde(untagged)]
    "untagged-after" enum UntaggedAfter { Full { a: u8, b: u8 }, Short { a: u8 } }
    "note-number" struct NoteNumber { id: u32, name: String, note: Option<u8> }
}

#[event(stream = "edit", name = "computed", computed(note = word))]
struct Computed {
    id: u32,
    name: String,
}

#[test]
fn edits_that_would_read_without_an_error_but_lose_data_are_refused() {
    passes::<Base, FlatMaybe>();
    passes::<FlatAlways, FlatMaybe>();
    refuses::<FlatMaybe, FlatMaybeMore>("$.colour: the field is new and required");
    refuses::<FlatMaybe, FlatAlways>("$.text");
    passes::<Base, Double>();
    refuses::<Base, Single>("$.id: the type was narrowed");
    passes::<Untagged, UntaggedAfter>();
    refuses::<Untagged, UntaggedBefore>("$.b: the field was removed");
}

#[test]
fn edits_that_hide_behind_serdes_attributes_are_refused() {
    refuses::<FlatAlways, FlatDefault>("$.colour: the field is new and required");
    passes::<Parsed, ParsedWider>();
    passes::<Parsed, Base>();
    refuses::<Base, Parsed>("$.name: text such as");
    refuses::<ParsedWider, Parsed>("$.name: text such as \"-1\"");
    refuses::<Base, Merged>("two stored fields");
    passes::<Computed, Optional>();
    refuses::<Computed, NoteNumber>("$.note: the type changed from string");
}

macro_rules! plain {
    ($($item:item)*) => {$(
        #[derive(Serialize, Deserialize)]
        $item
    )*};
}

plain! {
    #[derive(PartialEq, Eq, PartialOrd, Ord)] struct Byte(u8);
    struct Listed { items: Vec<(u8, Vec<u8>)> }
    struct Unique { items: Vec<(u8, std::collections::HashSet<u8>)> }
    #[derive(schemars::JsonSchema)] struct UniqueDeclared { items: Vec<(u8, BTreeSet<u8>)> }
    #[derive(schemars::JsonSchema)] struct DeepText { inner: Option<Vec<BTreeMap<String, u8>>> }
    #[derive(schemars::JsonSchema)] struct DeepUuid { inner: Option<Vec<BTreeMap<uuid::Uuid, u8>>> }
    #[serde(tag = "t")] enum Inside { A { n: u8 }, B }
    #[serde(tag = "t")] enum InsideFewer { A { n: u8 } }
    #[derive(schemars::JsonSchema)] #[serde(tag = "t")] enum InsideDeclared { A { n: u8 }, B }
    #[derive(schemars::JsonSchema)] #[serde(tag = "t")] enum InsideDeclaredFewer { A { n: u8 } }
    #[serde(tag = "t", content = "c")] enum Beside { A(u8), B }
    #[serde(tag = "t", content = "c")] enum BesideFewer { A(u8) }
    #[derive(schemars::JsonSchema)] #[serde(tag = "t", content = "c")] enum BesideDeclared { A(u8), B }
    #[serde(untagged)] enum Bare { A(u8), B(String) }
    #[derive(schemars::JsonSchema)] #[serde(untagged)] enum BareDeclared { A(u8), B(String) }
}

shapes! {
    "keys-text" struct TextKeys { x: BTreeMap<String, u8> }
    "keys-uuid" struct UuidKeys { x: BTreeMap<uuid::Uuid, u8> }
    "keys-date" struct DateKeys { x: BTreeMap<chrono::NaiveDate, u8> }
    "keys-wide" struct WideKeys { x: BTreeMap<u64, u8> }
    "keys-narrow" struct NarrowKeys { x: BTreeMap<u8, u8> }
    "keys-deep-text" struct HasDeepText { x: DeepText }
    "keys-deep-uuid" struct HasDeepUuid { x: DeepUuid }
    "byte-set" struct ByteSet { x: BTreeSet<Byte> }
    "listed" struct HasListed { x: Listed }
    "unique" struct HasUnique { x: Unique }
    "unique-declared" struct HasUniqueDeclared { x: UniqueDeclared }
    "inside" struct HasInside { x: Vec<Inside> }
    "inside-fewer" struct HasInsideFewer { x: Vec<InsideFewer> }
    "inside-declared" struct HasInsideDeclared { x: Vec<InsideDeclared> }
    "inside-declared-fewer" struct HasInsideDeclaredFewer { x: Vec<InsideDeclaredFewer> }
    "anything" struct HasAnything { x: Vec<Value> }
    "beside" struct HasBeside { x: Beside }
    "beside-fewer" struct HasBesideFewer { x: BesideFewer }
    "beside-declared" struct HasBesideDeclared { x: BesideDeclared }
    "bare" struct HasBare { x: Option<Bare> }
    "bare-declared" struct HasBareDeclared { x: Option<BareDeclared> }
    "always-written" struct AlwaysWritten { #[serde(default)] x: Vec<u8> }
    "not-always-written" struct NotAlwaysWritten { #[serde(default, skip_serializing_if = "Vec::is_empty")] x: Vec<u8> }
    "never-absent" struct NeverAbsent { x: Vec<u8> }
}

#[test]
fn a_maps_keys_may_widen_and_not_narrow() {
    refuses::<TextKeys, UuidKeys>("$.x.<key>: a key such as");
    refuses::<TextKeys, DateKeys>("$.x.<key>");
    refuses::<DateKeys, UuidKeys>("$.x.<key>");
    refuses::<WideKeys, NarrowKeys>("$.x.<key>");
    refuses::<HasDeepText, HasDeepUuid>("$.x.inner[*].<key>");
    passes::<UuidKeys, TextKeys>();
    passes::<NarrowKeys, WideKeys>();
}

#[test]
fn a_list_in_a_plain_type_may_not_become_a_set() {
    refuses::<HasListed, HasUnique>("$.x.items[*][1]: the list became a set");
    refuses::<NeverAbsent, ByteSet>("$.x: the list became a set");
    passes::<HasUnique, HasListed>();
    passes::<HasUnique, HasUniqueDeclared>();
}

#[test]
fn a_plain_enum_keeps_its_variants_however_it_is_tagged_and_may_declare_its_schema() {
    refuses::<HasInside, HasInsideFewer>("$.x[*]: variant `B` was removed");
    refuses::<HasInside, HasInsideDeclaredFewer>("variant `B` was removed");
    refuses::<HasBeside, HasBesideFewer>("variant `B` was removed");
    refuses::<HasAnything, HasInsideDeclared>("the type changed");
    passes::<HasInside, HasInsideDeclared>();
    passes::<HasBeside, HasBesideDeclared>();
    passes::<HasBare, HasBareDeclared>();
}

#[test]
fn the_lock_file_names_what_the_guard_cannot_see() {
    for field in ["edit.inside v1 $.x[*]", "edit.bare v1 $.x"] {
        assert!(LOCKED["unseen"][field].as_str().unwrap().contains("derive `JsonSchema`"));
    }
    assert!(
        LOCKED["unseen"]
            .as_object()
            .unwrap()
            .keys()
            .all(|field| !field.contains("declared") && !field.contains("edit.anything"))
    );
}

#[test]
fn a_default_may_go_if_the_field_was_always_written() {
    passes::<AlwaysWritten, NeverAbsent>();
    refuses::<NotAlwaysWritten, NeverAbsent>("may be absent");
}

#[test]
fn a_format_1_record_passes_an_unchanged_program_and_is_then_told_better() {
    let (mut lock, file) = (LOCKED.clone(), tempfile::NamedTempFile::new().unwrap());
    for name in [UuidKeys::NAME, HasUnique::NAME, HasInside::NAME] {
        lock["events"][name]["1"][0]["properties"]["x"].as_object_mut().unwrap().remove("x-details").unwrap();
    }
    std::fs::write(&file, lock.to_string()).unwrap();
    SchemaLock::new(&file).update().unwrap();
    let mut lock: Value = std::fs::read_to_string(&file).unwrap().parse().unwrap();
    assert_eq!(lock["events"][HasInside::NAME]["1"].as_array().unwrap().len(), 2);
    lock["events"][HasInsideDeclared::NAME] = lock["events"][HasInside::NAME].clone();
    std::fs::write(&file, lock.to_string()).unwrap();
    SchemaLock::new(&file).check().unwrap();
}

#[test]
fn a_markers_version_may_be_text_or_a_float() {
    let read = |version: &str| {
        crate::normalizer().from_json::<Versions>(&format!(
            r#"{{"__normalizer__":{{"name":"versions","version":{version}}},"n":1}}"#
        ))
    };
    assert_eq!([r#""1""#, "1.0", "1"].map(|version| read(version).unwrap().n), [1; 3]);
    assert!(["1.5", "-1", r#""one""#, "null"].iter().all(|version| read(version).is_err()));
}

#[normalize(name = "versions")]
struct Versions {
    n: u8,
}
