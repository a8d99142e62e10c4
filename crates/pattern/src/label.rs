//! Sets of nodes by kind and name alone.

use minview_xpath::{Axis, NameTest, Step, Test};

/// A node test, with whether it is for attributes or for children.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Label {
    is_attribute: bool,
    test: Test,
}

impl Label {
    /// `*`
    pub const ELEMENT: Self = Self::child(Test::Any);
    /// `node()`
    pub const CHILD: Self = Self::child(Test::Node);
    /// `@*`
    pub const ATTRIBUTE: Self = Self {
        is_attribute: true,
        test: Test::Any,
    };

    /// The children that pass `test`.
    pub const fn child(test: Test) -> Self {
        Self {
            is_attribute: false,
            test,
        }
    }

    /// The attributes that pass `test`, if any can.
    pub fn attribute(test: Test) -> Option<Self> {
        match test {
            Test::Node | Test::Any => Some(Self::ATTRIBUTE),
            Test::Name(_) => Some(Self {
                is_attribute: true,
                test,
            }),
            Test::Text | Test::Comment | Test::Instruction(_) => None,
        }
    }

    /// The node test.
    pub fn test(&self) -> &Test {
        &self.test
    }

    /// Whether it matches attributes.
    pub fn is_attribute(&self) -> bool {
        self.is_attribute
    }

    /// Whether it matches nothing but elements.
    pub fn is_element(&self) -> bool {
        Self::ELEMENT.covers(self)
    }

    /// The name of all that it matches, if that is one name.
    pub fn name(&self) -> Option<&NameTest> {
        if let Test::Name(name @ NameTest { local: Some(_), .. }) = &self.test {
            Some(name)
        } else {
            None
        }
    }

    /// Whether it matches all that `other` does.
    pub fn covers(&self, other: &Self) -> bool {
        self.is_attribute == other.is_attribute
            && match (&self.test, &other.test) {
                (Test::Node, _)
                | (Test::Any, Test::Name(_))
                | (Test::Instruction(None), Test::Instruction(_)) => true,
                (Test::Name(NameTest { uri, local: None }), Test::Name(other)) => *uri == other.uri,
                (ours, theirs) => ours == theirs,
            }
    }

    /// Whether some node has both labels. Labels nest, so then one covers the other.
    pub fn meets(&self, other: &Self) -> bool {
        self.covers(other) || other.covers(self)
    }

    /// The step to such nodes from their parent.
    pub fn step(&self) -> Step {
        Step::new(
            if self.is_attribute {
                Axis::Attribute
            } else {
                Axis::Child
            },
            self.test.clone(),
        )
    }
}
