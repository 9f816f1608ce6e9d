//! Rewrites an RE2 pattern for the `regex` crate, which reads some of the same text differently.
//!
//! In RE2, `\d`, `\s`, `\w` and `\b` know only ASCII. A class does not nest and has no operators such
//! as `&&`. A brace that starts no repeat, `\<` and `\>` stand for themselves. RE2 also has `\Q…\E`,
//! octal escapes and `\p{^Name}`. All else is copied, for the crate to accept or refuse.

/// `None` if the pattern ends too early, or turns on the crate's `x` flag, which RE2 lacks.
pub(super) fn translate(pattern: &str) -> Option<String> {
    let (mut scanner, mut output) = (Scanner(pattern), String::new());
    while let Some(character) = scanner.next() {
        match character {
            '\\' if scanner.take("Q") => {
                let quoted;
                (quoted, scanner.0) = scanner.0.split_once("\\E").unwrap_or((scanner.0, ""));
                output.push_str(&regex_syntax::escape(quoted));
            }
            '\\' if scanner.take("b") => output.push_str("(?-u:\\b)"),
            '\\' if scanner.take("B") => output.push_str("(?-u:\\B)"),
            '\\' => output.push_str(&scanner.escape()?.text),
            '[' => scanner.class(&mut output)?,
            '{' if !scanner.is_in_repeat() => output.push_str("\\{"),
            '(' if scanner.sets_verbose_flag() => return None,
            other => output.push(other),
        }
    }
    Some(output)
}

/// One character or one set of them, in the crate's syntax.
struct Atom {
    text: String,
    is_set: bool,
}

impl Atom {
    fn literal(character: char) -> Self {
        Self { text: regex_syntax::escape(character.encode_utf8(&mut [0; 4])), is_set: false }
    }

    fn set(text: impl Into<String>) -> Self {
        Self { text: text.into(), is_set: true }
    }
}

/// The part of the pattern that is still to be read.
struct Scanner<'p>(&'p str);

impl<'p> Scanner<'p> {
    fn next(&mut self) -> Option<char> {
        let mut chars = self.0.chars();
        let next = chars.next();
        self.0 = chars.as_str();
        next
    }

    fn take(&mut self, text: &str) -> bool {
        self.0.strip_prefix(text).map(|rest| self.0 = rest).is_some()
    }

    /// Takes the text before `end`, and `end` with it.
    fn take_until(&mut self, end: &str) -> Option<&'p str> {
        let taken;
        (taken, self.0) = self.0.split_once(end)?;
        Some(taken)
    }

    /// Whether `n}`, `n,}` or `n,m}` follows.
    fn is_in_repeat(&self) -> bool {
        let is_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
        self.0.split_once('}').is_some_and(|(counts, _)| {
            let (least, most) = counts.split_once(',').unwrap_or((counts, ""));
            !least.is_empty() && is_digits(least) && is_digits(most)
        })
    }

    fn sets_verbose_flag(&self) -> bool {
        let Some(flags) = self.0.strip_prefix('?') else { return false };
        flags.chars().take_while(char::is_ascii_alphabetic).any(|flag| flag == 'x')
    }

    /// The rest of an escape, after its backslash.
    fn escape(&mut self) -> Option<Atom> {
        let letter = self.next()?;
        let octal_digit = |rest: &str| rest.chars().next()?.to_digit(8);
        Some(match letter {
            'd' => Atom::set("[0-9]"),
            'D' => Atom::set("[^0-9]"),
            's' => Atom::set(r"[\t\n\f\r ]"),
            'S' => Atom::set(r"[^\t\n\f\r ]"),
            'w' => Atom::set("[0-9A-Za-z_]"),
            'W' => Atom::set("[^0-9A-Za-z_]"),
            'p' if self.take("{^") => Atom::set(format!("\\P{{{}}}", self.take_until("}")?)),
            'P' if self.take("{^") => Atom::set(format!("\\p{{{}}}", self.take_until("}")?)),
            'p' | 'P' | 'x' | 'u' | 'U' => {
                let operand = self.operand(letter)?;
                Atom { text: format!("\\{letter}{operand}"), is_set: matches!(letter, 'p' | 'P') }
            }
            // One digit alone, other than 0, would be a backreference.
            '0'..='7' if letter == '0' || octal_digit(self.0).is_some() => {
                let mut code = letter.to_digit(8)?;
                for _ in 0..2 {
                    let Some(digit) = octal_digit(self.0) else { break };
                    code = code * 8 + digit;
                    self.next();
                }
                Atom::literal(char::from_u32(code)?)
            }
            _ if letter.is_ascii() && !letter.is_ascii_alphanumeric() => Atom::literal(letter),
            _ => Atom { text: format!("\\{letter}"), is_set: false },
        })
    }

    /// The name or code that follows `\p`, `\x` or the like.
    fn operand(&mut self, letter: char) -> Option<&'p str> {
        let length = match letter {
            _ if self.0.starts_with('{') => self.0.find('}')? + 1,
            'x' => 2,
            'u' => 4,
            'U' => 8,
            _ => 1,
        };
        let operand;
        (operand, self.0) = self.0.split_at_checked(length)?;
        Some(operand)
    }

    /// The rest of a class, after its opening bracket. A `]` that comes first is a member.
    fn class(&mut self, output: &mut String) -> Option<()> {
        output.push_str(if self.take("^") { "[^" } else { "[" });
        loop {
            let member = self.member()?;
            output.push_str(&member.text);
            if !member.is_set && !self.0.starts_with("-]") && self.take("-") {
                output.push('-');
                output.push_str(&self.member()?.text);
            }
            if self.take("]") {
                output.push(']');
                return Some(());
            }
        }
    }

    fn member(&mut self) -> Option<Atom> {
        if let Some((name, rest)) = self.0.strip_prefix("[:").and_then(|it| it.split_once(":]")) {
            self.0 = rest;
            return Some(Atom::set(format!("[:{name}:]")));
        }
        match self.next()? {
            '\\' => self.escape(),
            character => Some(Atom::literal(character)),
        }
    }
}
