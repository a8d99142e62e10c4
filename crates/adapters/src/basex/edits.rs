//! One edit as XQuery Update.

use minview_xml::{Content, Edit, Name, Placement};

use super::xquery::literal;

/// What is done to the target `$t`.
pub(super) fn change(edit: &Edit) -> Option<String> {
    Some(match edit {
        Edit::Insert(placement, content) => {
            let (words, parent) = match placement {
                Placement::First => ("as first into", "$t"),
                Placement::Last => ("as last into", "$t"),
                Placement::Before => ("before", "$t/.."),
                Placement::After => ("after", "$t/.."),
            };
            format!("insert nodes {} {words} $t", nodes(content, parent)?)
        }
        Edit::Delete => "delete node $t".into(),
        Edit::Replace(content) => format!("replace node $t with {}", nodes(content, "$t/..")?),
        // BaseX takes the new name of an attribute to conflict with a default namespace.
        Edit::Rename(name) => format!(
            "(if($t instance of attribute())\
             then(if(name($t)=string({0})and node-name($t)={0})then()\
             else replace node $t with attribute{{{0}}}{{$t}})else rename node $t as {0})",
            qname(name)?
        ),
        Edit::Set(value) => format!("replace value of node $t with {}", literal(value)?),
        // BaseX inserts an attribute in front of the others, so a new one goes in beside the last.
        Edit::SetAttribute(name, value) => format!(
            "(let $name:={},$value:={},$old:=$t/@*[local:opaque(node-name())=$name],\
             $last:=$t/@*[last()],$new:=attribute{{$name}}{{$value}}return \
             if($old)then(if(name($old)=string($name))then replace value of node $old with $value \
             else replace node $old with $new)\
             else if($last[not(starts-with(name(),'xml:'))])then replace node $last with($last,$new)\
             else insert node $new into $t)",
            qname(name)?,
            literal(value)?
        ),
    })
}

/// White space beside the root element is no node.
fn nodes(content: &Content, parent: &str) -> Option<String> {
    let xml: String = content
        .tops()
        .map(|top| content.standalone_xml(top))
        .collect();
    Some(format!(
        "parse-xml-fragment({})/node()[not(self::text()and {parent} is $d)]",
        literal(&xml)?
    ))
}

fn qname(name: &Name) -> Option<String> {
    Some(format!(
        "QName({},{})",
        literal(name.uri())?,
        literal(name.qualified())?
    ))
}
