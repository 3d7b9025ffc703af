//! The median and spread of some measurements.

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Summary {
    pub least: f64,
    pub median: f64,
    pub most: f64,
}

impl Summary {
    pub fn of(values: impl IntoIterator<Item = f64>) -> Option<Self> {
        let mut values: Vec<f64> = values.into_iter().collect();
        values.sort_by(f64::total_cmp);
        let (least, most, count) = (*values.first()?, *values.last()?, values.len());
        Some(Self { least, median: values[(count - 1) / 2].midpoint(values[count / 2]), most })
    }

    /// Half the range, as a percentage of the median.
    pub fn spread(&self) -> f64 {
        50.0 * (self.most - self.least) / self.median
    }
}

pub fn geometric_mean(ratios: &[f64]) -> Option<f64> {
    if ratios.is_empty() {
        return None;
    }
    Some((ratios.iter().map(|ratio| ratio.ln()).sum::<f64>() / ratios.len() as f64).exp())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn medians_of_odd_even_and_no_values() {
        assert_eq!(Summary::of([9.0, 1.0, 2.0]), Some(Summary { least: 1.0, median: 2.0, most: 9.0 }));
        assert_eq!(Summary::of([4.0, 1.0, 2.0, 9.0]).unwrap().median, 3.0);
        assert_eq!(Summary::of([]), None);
    }

    #[test]
    fn spread_is_half_the_range() {
        assert_eq!(Summary::of([9.0, 10.0, 11.0]).unwrap().spread(), 10.0);
    }
}
