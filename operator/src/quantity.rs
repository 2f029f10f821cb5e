//! Kubernetes quantities, such as `250m` and `1Gi`, as numbers.

use k8s_openapi::apimachinery::pkg::api::resource::Quantity;

/// `field` is for the error message.
pub(crate) fn positive(field: &str, Quantity(text): &Quantity) -> Result<f64, String> {
    const BINARY: [&str; 6] = ["Ki", "Mi", "Gi", "Ti", "Pi", "Ei"];
    const DECIMAL: [&str; 10] = ["n", "u", "m", "", "k", "M", "G", "T", "P", "E"];
    let (number, suffix) = text.split_at(text.trim_end_matches(char::is_alphabetic).len());
    let power =
        |suffixes: &[&str]| suffixes.iter().position(|known| *known == suffix).map(|place| place as i32);
    let scale = power(&BINARY)
        .map(|place| 1024f64.powi(place + 1))
        .or(power(&DECIMAL).map(|place| 1000f64.powi(place - 3)));
    let value = number.parse::<f64>().ok().zip(scale).map(|(number, scale)| number * scale);
    value
        .filter(|value| *value > 0.0)
        .ok_or_else(|| format!("{field}: {text:?} is not a positive quantity, such as 500M or 1Gi"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantities_mean_what_kubernetes_means() {
        let parse = |text: &str| positive("f", &Quantity(text.into())).ok();
        assert_eq!(
            ["250m", "1.5Ki", "2", "1e3", "1G"].map(parse),
            [0.25, 1536.0, 2.0, 1000.0, 1e9].map(Some)
        );
        assert_eq!(["1GB", "1gi", "", "-1", "0", "inf", "1 Gi"].map(parse), [None; 7]);
    }
}
