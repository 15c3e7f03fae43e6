//! The JSON Schema of `gateway.toml`, generated from the config types.

use schemars::{Schema, generate::SchemaSettings, transform::RecursiveTransform};
use serde_json::{Value, json};

use super::{Settings, load::PROCESS_WIDE};

/// Draft 7, which is the newest that TOML editors read.
pub(crate) fn json_schema() -> Schema {
    let generator = SchemaSettings::draft07()
        .with(|settings| settings.inline_subschemas = true)
        .with_transform(RecursiveTransform(fit_to_toml))
        .into_generator();
    let mut schema = generator.into_root_schema_for::<Settings>();

    let mut app =
        json!({"type": "object", "additionalProperties": false, "properties": schema.get("properties")});
    for dotted in PROCESS_WIDE {
        let pointer = format!("/properties/{}", dotted.replace('.', "/properties/"));
        if let Some((parent, key)) = pointer.rsplit_once('/')
            && let Some(Value::Object(keys)) = app.pointer_mut(parent)
        {
            keys.remove(key);
        }
    }
    inherit(&mut app);
    if let Some(entries) = schema.pointer_mut("/properties/apps/additionalProperties") {
        *entries = app;
    }
    schema
}

/// TOML has no null: an optional key is left out. Editors also complain of Rust's number formats.
fn fit_to_toml(schema: &mut Schema) {
    let Some(schema) = schema.as_object_mut() else { return };
    schema.retain(|keyword, value| keyword != "format" && !value.is_null());
    for keyword in ["type", "enum", "anyOf"] {
        if let Some(Value::Array(choices)) = schema.get_mut(keyword) {
            choices.retain(|choice| !choice.is_null() && choice != "null" && choice["type"] != "null");
        }
    }
    if let Some(Value::Array(types)) = schema.get("type")
        && let [only] = &types[..]
    {
        schema.insert("type".into(), only.clone());
    }
}

/// What an app's table leaves out comes from the root's, so it requires no key and has no default.
fn inherit(table: &mut Value) {
    let Some(table) = table.as_object_mut() else { return };
    table.remove("required");
    table.remove("default");
    if let Some(Value::Object(keys)) = table.get_mut("properties") {
        keys.values_mut().for_each(inherit);
    }
}
