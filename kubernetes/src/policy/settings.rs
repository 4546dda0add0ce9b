//! Settings as people write them, and as the API carries them. One table gives each its unit.

use std::fmt::Display;
use std::marker::PhantomData;
use std::str::FromStr;
use std::time::Duration;

use ballast_model::policy::{
    self, CopyWindow, FirstWrite, OvercommitLimit, Queueing, Strategy, Tiering,
};
use ballast_model::units::{Bytes, parse_fraction, refuse_ambiguous_time};
use ballast_proto::v1;

use super::resource::Settings;

macro_rules! settings {
    ($($key:literal: $field:ident = $api:ident in $unit:ty,)+) => {
        /// The settings that are present, or what is wrong with one, after its key.
        pub(super) fn parse(settings: &Settings) -> Result<v1::Policy, String> {
            Ok(v1::Policy {
                $($api: (settings.$field.as_ref().map(<$unit>::parse).transpose())
                    .map_err(|why| format!("{}: {why}", $key))?,)+
            })
        }

        pub(super) fn show(policy: &v1::Policy) -> Settings {
            Settings { $($field: policy.$api.as_ref().map(<$unit>::show),)+ }
        }

        /// The keys of the settings that `wanted` has and that are not in force.
        pub(super) fn unmet(wanted: &v1::Policy, in_force: &v1::Policy) -> Vec<&'static str> {
            let all = [$(($key, wanted.$api.is_some() && wanted.$api != in_force.$api),)+];
            all.into_iter().filter_map(|(key, is_unmet)| is_unmet.then_some(key)).collect()
        }
    };
}

settings! {
    "mode": mode = mode in Mode,
    "driveCopyRate": drive_copy_rate = drive_copy_bytes_per_second in Rate,
    "linkCopyRate": link_copy_rate = link_copy_bytes_per_second in Rate,
    "hostLatencyLimit": host_latency_limit = host_latency_limit_seconds in Time,
    "profilePeriod": profile_period = profile_period_seconds in WholeTime,
    "profileInterval": profile_interval = profile_interval_seconds in WholeTime,
    "strategy": strategy = strategy in Word<Strategy>,
    "tiering": tiering = tiering in Word<Tiering>,
    "queueing": queueing = queueing in Word<Queueing>,
    "firstWrite": first_write = first_write in Word<FirstWrite>,
    "dailyWriteBudget": daily_write_budget = daily_write_budget_bytes in Size,
    "utilizationCap": utilization_cap = utilization_cap in Fraction,
    "growthReserve": growth_reserve = growth_reserve in Fraction,
    "planningInterval": planning_interval = planning_interval_seconds in Time,
    "heatWindow": heat_window = heat_window_seconds in Time,
    "settle": settle = settle_seconds in Time,
    "paybackHorizon": payback_horizon = payback_horizon_seconds in Time,
    "maxSteps": max_steps = max_steps in Count,
    "maxPlanSize": max_plan_size = max_plan_bytes in Size,
    "copyWindows": copy_windows = copy_windows in Windows,
    "defaultReplicas": default_replicas = default_replicas in Count,
    "rebuildAfter": rebuild_after = rebuild_after_seconds in Time,
    "overcommitLimit": overcommit_limit = overcommit_limit in OvercommitLimit,
}

/// A way to write a value of the API.
trait Unit<Value, Written = String> {
    fn parse(written: &Written) -> Result<Value, String>;
    fn show(value: &Value) -> Written;
}

fn read<T: FromStr<Err: Display>>(text: &str) -> Result<T, String> {
    text.parse().map_err(|error: T::Err| error.to_string())
}

struct Mode;

impl Unit<i32> for Mode {
    fn parse(text: &String) -> Result<i32, String> {
        Ok(i32::from(match read(text)? {
            policy::Mode::Auto => v1::Mode::Auto,
            policy::Mode::Advise => v1::Mode::Advise,
            policy::Mode::Paused => v1::Mode::Paused,
        }))
    }

    fn show(&mode: &i32) -> String {
        match v1::Mode::try_from(mode) {
            Ok(v1::Mode::Auto) => policy::Mode::Auto,
            Ok(v1::Mode::Advise) => policy::Mode::Advise,
            _ => policy::Mode::Paused,
        }
        .to_string()
    }
}

struct Word<T>(PhantomData<T>);

impl<T: FromStr<Err: Display>> Unit<String> for Word<T> {
    fn parse(text: &String) -> Result<String, String> {
        read::<T>(text).map(|_| text.clone())
    }

    fn show(word: &String) -> String {
        word.clone()
    }
}

struct Size;

impl Unit<u64> for Size {
    fn parse(text: &String) -> Result<u64, String> {
        read(text).map(|Bytes(bytes)| bytes)
    }

    fn show(&bytes: &u64) -> String {
        Bytes(bytes).to_string()
    }
}

struct Rate;

impl Unit<u64> for Rate {
    fn parse(text: &String) -> Result<u64, String> {
        Bytes::parse_rate(text).map(|Bytes(bytes)| bytes).map_err(|error| error.to_string())
    }

    fn show(&bytes: &u64) -> String {
        format!("{}/s", Bytes(bytes))
    }
}

struct Time;

impl Unit<f64> for Time {
    fn parse(text: &String) -> Result<f64, String> {
        refuse_ambiguous_time(text)?;
        humantime::parse_duration(text.trim()).map(|time| time.as_secs_f64()).map_err(|_| {
            format!(
                "{text:?} is not a length of time; write a number and a unit, such as 45s or 2h"
            )
        })
    }

    fn show(seconds: &f64) -> String {
        humantime::format_duration(Duration::from_micros((seconds * 1e6).round() as u64))
            .to_string()
    }
}

struct WholeTime;

impl Unit<u32> for WholeTime {
    fn parse(text: &String) -> Result<u32, String> {
        let seconds = Time::parse(text)?;
        Some(seconds as u32)
            .filter(|&whole| f64::from(whole) == seconds)
            .ok_or_else(|| format!("{text:?} is not a whole number of seconds, or is too long"))
    }

    fn show(&seconds: &u32) -> String {
        Time::show(&seconds.into())
    }
}

struct Fraction;

impl Unit<f64> for Fraction {
    fn parse(text: &String) -> Result<f64, String> {
        parse_fraction(text)
    }

    fn show(fraction: &f64) -> String {
        format!("{}%", (fraction * 1e8).round() / 1e6)
    }
}

impl Unit<f64> for OvercommitLimit {
    fn parse(text: &String) -> Result<f64, String> {
        read(text).map(Self::to_api)
    }

    fn show(&ratio: &f64) -> String {
        Self::from_api(ratio).to_string()
    }
}

struct Count;

impl Unit<u32, i32> for Count {
    fn parse(&count: &i32) -> Result<u32, String> {
        count.try_into().map_err(|_| format!("{count} is negative"))
    }

    fn show(&count: &u32) -> i32 {
        count.try_into().unwrap_or(i32::MAX)
    }
}

struct Windows;

impl Unit<v1::CopyWindows, Vec<String>> for Windows {
    fn parse(texts: &Vec<String>) -> Result<v1::CopyWindows, String> {
        // In the controller's own spelling, or they would never seem to be in force.
        let windows = texts.iter().map(|text| read::<CopyWindow>(text).map(String::from));
        Ok(v1::CopyWindows { windows: windows.collect::<Result<_, _>>()? })
    }

    fn show(windows: &v1::CopyWindows) -> Vec<String> {
        windows.windows.clone()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn parsed(spec: Value) -> Result<v1::Policy, String> {
        parse(&serde_json::from_value(spec).unwrap())
    }

    #[test]
    fn every_setting_is_shown_as_it_is_written() {
        let spec = json!({
            "mode": "advise", "driveCopyRate": "20 MiB/s", "linkCopyRate": "1 GiB/s",
            "hostLatencyLimit": "25ms", "profilePeriod": "7days", "profileInterval": "2h",
            "strategy": "greedy-swap", "tiering": "cycle", "queueing": "fcfs",
            "firstWrite": "fastest", "dailyWriteBudget": "2 TiB", "utilizationCap": "57%",
            "growthReserve": "12.5%", "planningInterval": "1m 30s", "heatWindow": "10m",
            "settle": "0s", "paybackHorizon": "12h", "maxSteps": 7, "maxPlanSize": "3 GiB",
            "copyWindows": ["22:00-06:00"], "defaultReplicas": 3, "rebuildAfter": "45m",
            "overcommitLimit": "150%",
        });
        let policy = parsed(spec.clone()).unwrap();
        assert_eq!(policy.drive_copy_bytes_per_second, Some(20 << 20));
        assert_eq!(policy.host_latency_limit_seconds, Some(0.025));
        assert_eq!(policy.growth_reserve, Some(0.125));
        assert_eq!(json!(show(&policy)), spec);

        let mut keys = unmet(&policy, &v1::Policy::default());
        keys.sort_unstable();
        let mut expected: Vec<_> = spec.as_object().unwrap().keys().collect();
        expected.sort_unstable();
        assert_eq!(keys, expected);
    }

    #[test]
    fn only_settings_that_are_present_can_be_unmet() {
        let in_force = json!({ "mode": "auto", "settle": "1h", "copyWindows": ["01:00-02:00"] });
        let unmet_by = |spec| unmet(&parsed(spec).unwrap(), &parsed(in_force.clone()).unwrap());
        assert_eq!(unmet_by(json!({})), [""; 0]);
        assert_eq!(unmet_by(json!({ "settle": "60m", "copyWindows": ["1:00-2:00"] })), [""; 0]);
        assert_eq!(
            unmet_by(json!({ "mode": "paused", "copyWindows": [] })),
            ["mode", "copyWindows"]
        );
    }

    #[test]
    fn a_bad_value_is_named_with_its_key() {
        for (spec, cause) in [
            (json!({ "driveCopyRate": "fast" }), r#"driveCopyRate: "fast" is not a size"#),
            (json!({ "heatWindow": "10" }), r#"heatWindow: "10" is not a length of time"#),
            (json!({ "profilePeriod": "1500ms" }), r#"profilePeriod: "1500ms" is not a whole"#),
            (json!({ "utilizationCap": "NaN" }), r#"utilizationCap: "NaN" is not a fraction"#),
            (json!({ "linkCopyRate": "10Gb/s" }), r#"linkCopyRate: "10Gb/s" counts bits"#),
            (json!({ "settle": "1M" }), r#"settle: in "1M", M could be minutes or months"#),
            (json!({ "overcommitLimit": "150" }), r#"overcommitLimit: "150" is not"#),
            (json!({ "tiering": "lru" }), r#"tiering: "lru" is not a tiering policy"#),
            (json!({ "copyWindows": ["night"] }), r#"copyWindows: "night" is not a copy window"#),
        ] {
            let message = parsed(spec).unwrap_err();
            assert!(message.starts_with(cause), "{message}");
        }
    }

    #[test]
    fn every_word_that_the_schema_allows_is_understood() {
        let schema = json!(schemars::schema_for!(Settings));
        let mut words = 0;
        for (key, property) in schema["properties"].as_object().unwrap() {
            for word in property["enum"].as_array().into_iter().flatten() {
                parsed(json!({ key: word })).unwrap();
                words += 1;
            }
        }
        assert_eq!(words, 14);
    }
}
