//! Schemas that need Kubernetes' own extensions, and so cannot be derived.

use schemars::{Schema, SchemaGenerator, json_schema};

const QUANTITY: &str = r"^([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]{1,2})?$";
/// `isQuantity` also takes a sign, and a unit with no number. `QUANTITY` would cost more than Kubernetes 1.30 allows for
/// a map of numbers or strings.
const IS_AMOUNT: &str = "type(self) == int ? self >= 0 : self >= '.' && self < ':' && isQuantity(self)";
const SHORT_EXPONENT: &str = r"^[^eE]*([eE][^0-9]*[0-9]{0,2}[^0-9]*)?$";

pub fn settings(_: &mut SchemaGenerator) -> Schema {
    json_schema!({
        "type": "object",
        "maxProperties": 256,
        "additionalProperties": {"x-kubernetes-preserve-unknown-fields": true},
    })
}

/// The full schema of a pod would dwarf the rest of the CRD, and tie it to one release of Kubernetes.
pub fn any_object(_: &mut SchemaGenerator) -> Schema {
    json_schema!({"type": "object", "x-kubernetes-preserve-unknown-fields": true})
}

pub fn quantities(_: &mut SchemaGenerator) -> Schema {
    json_schema!({
        "type": "object",
        "maxProperties": 16,
        "additionalProperties": {
            "x-kubernetes-int-or-string": true,
            "maxLength": 32,
            "pattern": SHORT_EXPONENT,
            "x-kubernetes-validations": [{
                "rule": IS_AMOUNT,
                "message": "write memory as 512Mi or 1Gi, with no B and no space, and CPU as 500m or 2",
            }],
        },
    })
}

pub fn size(_: &mut SchemaGenerator) -> Schema {
    let is_size = format!("self.matches(r'{QUANTITY}')");
    json_schema!({
        "type": "string",
        "maxLength": 32,
        "x-kubernetes-validations": [
            {"rule": is_size, "message": "write a size as 500Mi or 5Gi, with no B and no space"},
            {
                "rule": format!("!{is_size} || !quantity(self).isLessThan(quantity('1Mi'))"),
                "message": "size is less than 1Mi: give it with its unit, such as 5Gi",
            },
        ],
    })
}

pub fn duration(_: &mut SchemaGenerator) -> Schema {
    json_schema!({
        "type": "string",
        "maxLength": 8,
        "x-kubernetes-validations": [{
            "rule": "self.matches('^[0-9]{1,6}(s|m|h)$')",
            "message": "write a whole number and one unit, such as 90s, 5m or 1h",
        }],
    })
}
