//! Lists of hosts, as people and schedulers write them: `a,b:7001`, `node[01-16]`, or a host file.

use bucketline_protocol::PeerId;

use super::Address;

/// The longest name that DNS allows, with a port. It bounds what a short pattern can expand to.
const LONGEST_ENTRY: usize = 253 + ":65535".len();

/// MPI's host lists put a count of slots where ours have a port.
const LOWEST_PORT: u16 = 1024;

/// One entry of a host list.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct HostEntry {
    /// A name in lower case, or an IP address.
    pub host: String,
    /// The port, if the entry has one.
    pub port: Option<u16>,
}

impl HostEntry {
    /// Its address, with `default_port` unless it has its own.
    pub fn address(&self, default_port: u16) -> Result<Address, String> {
        Address::parse(&self.host, Some(self.port.unwrap_or(default_port)))
    }

    fn parse(text: &str) -> Result<Self, String> {
        let address = Address::parse(text, Some(0))?;
        match address.port() {
            1..LOWEST_PORT => Err(format!(
                "the number in {text:?} looks like a count of slots, not a port; leave it out, and \
                 use --port for a port below {LOWEST_PORT}"
            )),
            port => Ok(Self { host: address.host(), port: (port != 0).then_some(port) }),
        }
    }
}

/// The entries of `text` in order, repeats included.
///
/// Commas, spaces and line ends part them. Brackets hold numbers and ranges, as in Slurm's
/// `rack[1-2]-node[01-04,07]`. A `#` starts a comment, and a host file's `slots=4` is passed over.
pub fn parse_hosts(text: &str) -> Result<Vec<HostEntry>, String> {
    let mut entries = Vec::new();
    for line in text.split(['\n', '\r']) {
        let line = line.split('#').next().unwrap_or_default();
        for (index, word) in words(line).enumerate() {
            if index > 0 && word.contains('=') {
                continue;
            }
            for name in expand(word, PeerId::MAX_PEERS - entries.len())? {
                entries.push(HostEntry::parse(&name)?);
            }
        }
    }
    if entries.is_empty() { Err("it names no host".into()) } else { Ok(entries) }
}

/// Splits at commas and spaces that are not in brackets.
fn words(line: &str) -> impl Iterator<Item = &str> {
    let mut in_brackets = false;
    let is_break = move |c: char| {
        in_brackets = c == '[' || in_brackets && c != ']';
        !in_brackets && (c == ',' || c.is_whitespace())
    };
    line.split(is_break).filter(|word| !word.is_empty())
}

/// The names that `pattern` stands for, unless they are over `most`.
fn expand(pattern: &str, most: usize) -> Result<Vec<String>, String> {
    let too_many = || format!("it names over {} hosts", PeerId::MAX_PEERS);
    let (mut names, mut rest) = (vec![String::new()], pattern);
    while let Some((before, after)) = rest.split_once('[') {
        let (inside, after) =
            after.split_once(']').ok_or_else(|| format!("{pattern:?} has a [ with no ]"))?;
        // Brackets around an IPv6 address.
        if inside.contains(':') {
            break;
        }
        let mut numbers = Vec::new();
        for part in inside.split(',') {
            let (range, width) =
                parse_range(part).map_err(|why| format!("in {pattern:?}, {why}"))?;
            numbers.extend(range.take(most + 1).map(|number| (number, width)));
            if numbers.len().saturating_mul(names.len()) > most {
                return Err(too_many());
            }
        }
        let longest = names.iter().map(String::len).max().unwrap_or(0);
        if longest + before.len() > LONGEST_ENTRY {
            return Err(format!("{pattern:?} is too long for a host"));
        }
        let extend = |name: &String| {
            Vec::from_iter(numbers.iter().map(|&(n, width)| format!("{name}{before}{n:0width$}")))
        };
        (names, rest) = (names.iter().flat_map(extend).collect(), after);
    }
    match names.len() {
        count if count > most => Err(too_many()),
        _ if rest.len() > LONGEST_ENTRY => Err(format!("{pattern:?} is too long for a host")),
        _ => Ok(names.into_iter().map(|name| name + rest).collect()),
    }
}

/// `7` or `01-16`, and the width that leading zeros give it.
fn parse_range(text: &str) -> Result<(std::ops::RangeInclusive<u32>, usize), String> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let number = |digits: &str| {
        let is_number = digits.len() <= 9 && digits.bytes().all(|byte| byte.is_ascii_digit());
        let number = digits.parse::<u32>().ok().filter(|_| is_number);
        number.ok_or_else(|| format!("{text:?} is not a number or a range such as 01-16"))
    };
    let range = number(first.trim())?..=number(last.trim())?;
    if range.is_empty() {
        return Err(format!("the range {text} runs backwards"));
    }
    Ok((range, first.trim().len()))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn expanded(text: &str) -> Result<String, String> {
        let show =
            |entry: &HostEntry| entry.address(7000).unwrap().to_string().replace(":7000", "");
        Ok(Vec::from_iter(parse_hosts(text)?.iter().map(show)).join(" "))
    }

    #[test]
    fn lists_ranges_and_host_files_expand_in_order() {
        for (text, hosts) in [
            ("a, B:7001 c,", "a b:7001 c"),
            ("node[08-11,14],gpu1", "node08 node09 node10 node11 node14 gpu1"),
            ("n[9-10]", "n9 n10"),
            ("r[1-2]n[1-2].ib:7001", "r1n1.ib:7001 r1n2.ib:7001 r2n1.ib:7001 r2n2.ib:7001"),
            ("10.0.0.[1-2],h:[7001-7002]", "10.0.0.1 10.0.0.2 h:7001 h:7002"),
            ("fd00::1,[fd00::2]:7001,[fd00::3]", "[fd00::1] [fd00::2]:7001 [fd00::3]"),
            ("# ours\r\na slots=4 max_slots=8\r\n\r\nb\t# spare\ra", "a b a"),
        ] {
            assert_eq!(expanded(text).as_deref(), Ok(hosts));
        }
    }

    #[test]
    fn what_could_be_misread_is_refused() {
        for (text, cause) in [
            ("# none\n", "no host"),
            ("n[1-", "no ]"),
            ("n[4-1]", "backwards"),
            ("n[]", "not a number"),
            ("n[a-c]", "not a number"),
            ("n[1-999999999]", "over"),
            ("n[1-999][1-999][1-999]", "over"),
            ("a:4,b:4", "count of slots"),
            ("a 4", "neither a name"),
            ("me@a", "neither a name"),
            ("hosts=a", "neither a name"),
        ] {
            assert!(expanded(text).is_err_and(|why| why.contains(cause)), "{text}");
        }
    }

    proptest! {
        #[test]
        fn a_range_is_its_members_written_out(first in 0..200_u32, more in 0..30_u32, width in 1..5_usize) {
            let last = first + more;
            let each = Vec::from_iter((first..=last).map(|number| format!("n{number:0width$}")));
            let range = format!("n[{first:0width$}-{last:0width$}]");
            prop_assert_eq!(expanded(&range), Ok(each.join(" ")));
        }

        #[test]
        fn whatever_is_accepted_can_be_dialled(text in r"[an0-2\[\],:.= #\né-]{0,16}") {
            for entry in parse_hosts(&text).unwrap_or_default() {
                prop_assert!(entry.address(7000).is_ok());
            }
        }
    }
}
