use super::*;

fn value(data_type: &str, text: &str) -> Value {
    Value::parse(data_type, text).unwrap()
}

#[test]
fn every_type_reads_its_example_and_what_it_prints() {
    for data_type in DataType::all() {
        let example = value(data_type.uri(), data_type.example());
        assert_eq!(example.kind(), data_type);
        assert_eq!(value(data_type.name(), &example.to_string()), example);
    }
}

#[test]
fn spellings_of_one_value_are_equal() {
    for (data_type, a, b) in [
        ("integer", "+007", " 7\n"),
        ("double", "-0", "0.0e5"),
        ("double", "NaN", "NaN"),
        ("boolean", "1", "true"),
        ("time", "24:00:00", "00:00:00.000Z"),
        ("dateTime", "1999-12-31T24:00:00-05:00", "2000-01-01T05:00:00"),
        ("dateTime", "-0001-12-31T24:00:00", "0001-01-01T00:00:00"),
        ("date", "2004-12-25-12:00", "2004-12-26+12:00"),
        ("dayTimeDuration", "P1DT12H", "PT2160M"),
        ("yearMonthDuration", "-P1Y1M", "-P13M"),
        ("hexBinary", "0fb8", "0FB8"),
        ("x500Name", "1.2.840.113549.1.9.1=#16056140622e63,S=x", "EMAILADDRESS=A@b.c, ST=x"),
        ("dnsName", "A.example.org", "a.example.ORG"),
        ("base64Binary", "c3Vy\n ZS4=", "c3VyZS4="),
        ("rfc822Name", "Ward@EXAMPLE.org", "Ward@example.ORG"),
        ("x500Name", "CN=A  b + OU=x; O=\"c, d\"", "ou=X+2.5.4.3=a B,o=c\\2C d"),
    ] {
        assert_eq!(value(data_type, a), value(data_type, b));
    }
}

#[test]
fn near_values_differ() {
    for (data_type, a, b) in [
        ("string", "a", "a "),
        ("time", "08:00:00+09:00", "17:00:00-06:00"),
        ("time", "08:00:00.000000000001", "08:00:00"),
        ("rfc822Name", "Ward@example.org", "ward@example.org"),
        ("x500Name", "cn=a,o=b", "o=b,cn=a"),
        ("x500Name", "cn=\\#130161", "cn=#130161"),
        ("x500Name", "cn=a\\,o=b", "cn=a,o=b"),
    ] {
        assert_ne!(value(data_type, a), value(data_type, b));
    }
}

#[test]
fn malformed_values_are_refused() {
    for (data_type, texts) in [
        ("integer", &["", "1.0", "1_000", "--1", "+", "١"][..]),
        ("double", &["inf", "nan", "1,5", "e5", "0x1p3"]),
        ("boolean", &["True", "yes"]),
        (
            "time",
            &[
                "9:00:00",
                "24:00:01",
                "12:60:00",
                "12:00",
                "12:00:00+14:01",
                "12:00:00.",
                "12:00:00z",
            ],
        ),
        (
            "date",
            &[
                "2023-02-29",
                "0000-01-01",
                "02024-01-01",
                "24-01-01",
                "2024-00-01",
                "9999999999-01-01",
            ],
        ),
        (
            "dayTimeDuration",
            &["P", "PT", "P1DT", "P1M", "PT1.5M", "P-1D", "P999999999999999999999999D"],
        ),
        ("yearMonthDuration", &["P", "P1D", "P1M1Y"]),
        ("hexBinary", &["F", "GG"]),
        ("rfc822Name", &["a", "@b", "a@", "a b@c"]),
        ("x500Name", &["a", "cn=a,", "cn=\"a", "=a", "cn=a\\"]),
        ("ipAddress", &["1.2.3", "::1", "1.2.3.4:-", "1.2.3.4:70000", "[::1]/1.2.3.4"]),
        ("dnsName", &["", "a..b", "a.*.b", "a:x"]),
    ] {
        for text in texts {
            assert!(Value::parse(data_type, text).is_err(), "{data_type} {text}");
        }
    }
}

#[test]
fn canonical_strings_follow_xml_schema() {
    for (data_type, text, canonical) in [
        ("double", "100", "1.0E2"),
        ("double", "-0.0125", "-1.25E-2"),
        ("double", "-INF", "-INF"),
        ("time", "23:30:00.500-01:00", "00:30:00.5Z"),
        ("date", "2002-10-10+13:00", "2002-10-09-11:00"),
        ("dateTime", "12345-03-01T00:00:00+01:00", "12345-02-28T23:00:00Z"),
        ("dayTimeDuration", "-PT36H0.50S", "-P1DT12H0.5S"),
        ("dayTimeDuration", "P0D", "PT0S"),
        ("yearMonthDuration", "P24M", "P2Y"),
    ] {
        assert_eq!(value(data_type, text).to_canonical_string(), canonical);
    }
}
