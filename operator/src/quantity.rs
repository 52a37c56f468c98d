//! Reads Kubernetes' quantities, of which `1Gi`, `1024Mi` and `1073741824` are one.

use k8s_openapi::apimachinery::pkg::api::resource::Quantity;

pub fn amount(text: &str) -> Option<f64> {
    let binary = ["Ki", "Mi", "Gi", "Ti", "Pi", "Ei"].into_iter().zip((1..).map(|power| 1024f64.powi(power)));
    let decimal =
        ["n", "u", "m", "", "k", "M", "G", "T", "P", "E"].into_iter().zip((-3..).map(|power| 1e3f64.powi(power)));
    binary.chain(decimal).find_map(|(suffix, unit)| Some(text.strip_suffix(suffix)?.parse::<f64>().ok()? * unit))
}

/// To the nearest byte, and at most what Kubernetes and the engine can count. The API server admits no quantity that
/// cannot be read, which would count as 0.
pub fn bytes(quantity: &Quantity) -> i64 {
    amount(&quantity.0).map_or(0, |amount| amount.round() as i64)
}
