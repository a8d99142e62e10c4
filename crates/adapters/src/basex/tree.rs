//! Nodes with their paths, as they go to BaseX and as they come from `local:extract`.
//!
//! The reply has one line for each node on the way to a selected one, in document order:
//! `kind depth step views [!] [name prefix=uri…]`. `step` is minus an attribute's number, or how
//! far a child's [`PathStep`] is past the one before. `!` marks an element that ends its parent's
//! default namespace. The kinds are:
//!
//! | | |
//! | --- | --- |
//! | `s` | A shell, of which only some members follow. |
//! | `w` | An element that is wanted whole and has held nodes inside. All its members follow. |
//! | `c` | The next copy. |
//! | `h` | A node inside a `w` that the proxy holds. |
//! | `p` | Just a path. That of a held root element has the name `*`. |
//!
//! From those it writes a *stand-in*: a document with those nodes at their true paths, and fillers
//! for the rest.

use std::fmt::Write;

use minview_xml::{Document, Garbled, PathSet, PathStep, ReadOptions, escape_attribute};

const BAD: Garbled = Garbled("the paths and the copies do not fit together");

/// Subtrees as the JSON that `local:at` takes.
pub(super) fn to_json(paths: &PathSet) -> String {
    if *paths == PathSet::root() {
        return "true".into();
    }
    let mut json = "{".to_owned();
    let mut open = 1;
    for (depth, place, is_selected) in paths.topmost().steps() {
        json.extend(std::iter::repeat_n('}', open - depth));
        let key = match place {
            PathStep::Attribute(rank) => -1 - i64::from(rank),
            PathStep::Child(number) => number.into(),
        };
        let _ = write!(
            json,
            "{}\"{key}\":{}",
            if json.ends_with('{') { "" } else { "," },
            if is_selected { "1" } else { "{" }
        );
        open = depth + usize::from(!is_selected);
    }
    json + &"}".repeat(open)
}

pub(super) struct Tree<'a> {
    /// The root is first.
    lines: Vec<Line<'a>>,
}

struct Line<'a> {
    kind: &'a str,
    depth: usize,
    parent: usize,
    place: PathStep,
    views: &'a str,
    ends_default: bool,
    tag: &'a str,
}

/// An open element of the stand-in.
#[derive(Default)]
struct Open<'a> {
    name: &'a str,
    attributes: u32,
    /// How many children other than text it has, once its start tag has ended.
    children: Option<u32>,
}

impl<'a> Tree<'a> {
    pub(super) fn parse(text: &'a str) -> Result<Self, Garbled> {
        // For each open node, its line and the place of its last child.
        let mut lines = Vec::new();
        let mut open = Vec::<(usize, u32)>::new();
        let mut parse = |line: &'a str| {
            let mut fields = line.splitn(5, ' ');
            let kind = fields.next()?;
            let depth: usize = fields.next()?.parse().ok()?;
            let step: i32 = fields.next()?.parse().ok()?;
            let views = fields.next()?;
            let rest = fields.next().unwrap_or_default();
            (depth <= open.len() && (depth == 0) == lines.is_empty())
                .then(|| open.truncate(depth))?;
            let mut root = (0, 0);
            let (parent, last) = open.last_mut().unwrap_or(&mut root);
            *last = last.checked_add(step.max(0).unsigned_abs())?;
            let place = if step < 0 {
                PathStep::Attribute(step.unsigned_abs() - 1)
            } else {
                PathStep::Child(*last)
            };
            let line = Line {
                kind,
                depth,
                parent: *parent,
                place,
                views,
                ends_default: rest.starts_with('!'),
                tag: rest.trim_start_matches(['!', ' ']),
            };
            open.push((lines.len(), 0));
            lines.push(line);
            Some(())
        };
        text.split('\n').try_for_each(&mut parse).ok_or(BAD)?;
        Ok(Self { lines })
    }

    /// The nodes of each of `count` views.
    pub(super) fn selections(&self, count: usize) -> Result<Vec<PathSet>, Garbled> {
        let mut members = vec![Vec::new(); count];
        for (index, line) in self.lines.iter().enumerate() {
            for view in line.views.split_terminator(',') {
                view.parse()
                    .ok()
                    .and_then(|view: usize| members.get_mut(view.checked_sub(1)?))
                    .ok_or(BAD)?
                    .push(index);
            }
        }
        members
            .into_iter()
            .map(|members| self.paths(members))
            .collect()
    }

    /// An excerpt with all copies and shells. `held` supplies what the copies leave out.
    pub(super) fn excerpt(&self, copies: &str, held: &Document) -> Result<Document, Garbled> {
        let of_kinds = |kinds: &str| {
            self.paths(
                (0..self.lines.len()).filter(|&index| kinds.contains(self.lines[index].kind)),
            )
        };
        let whole = of_kinds("cw")?;
        let shells = of_kinds("s")?;
        let holes = held
            .resolve(&of_kinds("h")?)
            .ok_or(BAD)?
            .into_iter()
            .map(|node| held.xml(node));
        let xml = self.stand_in(copies, holes).ok_or(BAD)?;
        let options = ReadOptions {
            charset: Some("utf-8"),
            prunes_declarations: true,
            ..ReadOptions::default()
        };
        let stand_in = Document::parse_with(xml.as_bytes(), options).map_err(|_| BAD)?;
        let excerpt = stand_in.excerpt(&whole, &shells);
        excerpt.resolve(&whole).map(|_| excerpt).ok_or(BAD)
    }

    /// `members` are indexes of lines, in order.
    fn paths(&self, members: impl IntoIterator<Item = usize>) -> Result<PathSet, Garbled> {
        let mut has_root = false;
        let mut steps = Vec::new();
        let mut previous = 0;
        for member in members {
            has_root |= member == 0;
            // An ancestor up to the previous member is that one's too, so it has its step already.
            let way = std::iter::successors(Some(member), |&index| Some(self.lines[index].parent))
                .take_while(|&index| index > previous);
            let start = steps.len();
            steps.extend(way.map(|index| {
                (
                    self.lines[index].depth,
                    self.lines[index].place,
                    index == member,
                )
            }));
            steps[start..].reverse();
            previous = member;
        }
        PathSet::from_steps(has_root, steps)
    }

    fn stand_in(&self, copies: &str, mut holes: impl Iterator<Item = String>) -> Option<String> {
        let mut copies = copies.split_terminator('\r');
        let (root, lines) = self.lines.split_first()?;
        match root.kind {
            "c" => return copies.next().map(Into::into),
            "p" => return Some("<nothing/>".into()),
            _ => {}
        }
        let mut xml = String::new();
        let mut open = vec![Open {
            children: Some(0),
            ..Open::default()
        }];
        let close = |xml: &mut String, element: Open<'_>| {
            xml.extend(if element.children.is_some() {
                ["</", element.name, ">"]
            } else {
                ["/>", "", ""]
            })
        };
        for line in lines
            .iter()
            .filter(|line| line.kind != "p" || line.tag == "*")
        {
            while open.len() > line.depth {
                close(&mut xml, open.pop()?);
            }
            open.get_mut(line.depth - 1)?
                .fill_up_to(line.place, &mut xml)?;
            match line.kind {
                "p" => xml += "<nothing/>",
                "s" | "w" => open.push(start_tag(line, &mut xml)?),
                _ => {
                    let copy = if line.kind == "h" {
                        holes.next()?
                    } else {
                        copies.next()?.into()
                    };
                    let name_end = if line.ends_default {
                        copy.find([' ', '/', '>'])?
                    } else {
                        0
                    };
                    let (start, rest) = copy.split_at(name_end);
                    let is_undeclared =
                        line.ends_default && !rest[..rest.find('>')?].contains(" xmlns=\"\"");
                    xml.extend([start, if is_undeclared { " xmlns=\"\"" } else { "" }, rest]);
                }
            }
        }
        open.drain(1..)
            .rev()
            .for_each(|element| close(&mut xml, element));
        copies.next().is_none().then_some(xml)
    }
}

impl Open<'_> {
    /// Writes fillers for the members before `place`.
    fn fill_up_to(&mut self, place: PathStep, xml: &mut String) -> Option<()> {
        match place {
            PathStep::Attribute(rank) => {
                (self.attributes..rank).for_each(|rank| _ = write!(xml, " minview-gap-{rank}=''"));
                self.attributes = rank + 1;
                xml.push(' ');
            }
            PathStep::Child(number) => {
                xml.extend(self.children.is_none().then_some('>'));
                xml.extend(std::iter::repeat_n(
                    "<?gap?>",
                    (number / 2).checked_sub(self.children.unwrap_or(0))? as usize,
                ));
                self.children = Some(number.div_ceil(2));
            }
        }
        Some(())
    }
}

fn start_tag<'a>(line: &Line<'a>, xml: &mut String) -> Option<Open<'a>> {
    let mut fields = line.tag.split(' ');
    let name = fields.next()?;
    xml.extend([
        "<",
        name,
        if line.ends_default { " xmlns=\"\"" } else { "" },
    ]);
    for (prefix, uri) in fields
        .filter_map(|field| field.split_once('='))
        .filter(|(_, uri)| !uri.is_empty())
    {
        xml.extend([
            " xmlns",
            if prefix.is_empty() { "" } else { ":" },
            prefix,
            "=\"",
        ]);
        escape_attribute(&crate::text::decoded(uri), xml);
        xml.push('"');
    }
    Some(Open {
        name,
        ..Open::default()
    })
}
