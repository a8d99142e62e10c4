(: The functions that the proxy's queries call. Each is one paragraph, and is sent only with a query that needs it. :)

(: The optimiser cannot see through this. :)
declare %basex:inline(0) function local:opaque($x) { $x };

(: XPath 1.0's number() of a string or a node. :)
declare %basex:inline(0) function local:number($x) as xs:double {
  if (matches(string($x), '^\s*-?([0-9]+\.?[0-9]*|\.[0-9]+)\s*$')) then number(string($x)) else xs:double('NaN')
};

(: XPath 1.0's string() of a number: the fewest digits that tell it apart, and no exponent. :)
declare %basex:inline(0) function local:string($x as xs:double) as xs:string {
  if ($x != $x) then 'NaN'
  else if (abs($x) = xs:double('INF')) then replace(string($x), 'INF', 'Infinity')
  else if (abs($x) < 1e15 and $x = floor($x)) then string(xs:integer($x))
  else head(
    for $digits in 0 to 17
    let $rounded := string(round-half-to-even(xs:decimal($x), $digits - xs:integer(floor(math:log10(abs($x))))))
    where number($rounded) = $x
    return $rounded
  )
};

declare %basex:inline(0) function local:finite($x as xs:double) as xs:double? {
  if (string($x) = ('NaN', 'INF', '-INF')) then () else $x
};

(: One cell of a table, as `minview_xpath::table_rows` reads it. :)
declare %basex:inline(0) function local:cell($text as xs:string?) as xs:string {
  (if (empty($text)) then '\N' else replace(replace(replace($text, '\\', '\\\\'), '\t', '\\t'), '\n', '\\n')) || '&#9;'
};

declare %basex:inline(0) function local:round($x as xs:double) as xs:double {
  let $whole := if ($x - floor($x) >= 0.5e0) then floor($x) + 1 else floor($x)
  return if ($whole = 0) then ceiling($x * 0e0) else $whole
};

(: The characters from one position up to another. Either may be infinite or NaN. :)
declare %basex:inline(0) function local:slice($text as xs:string, $from as xs:double, $to as xs:double) as xs:string {
  let $end := string-length($text) + 1, $first := max(($from, 1))
  return if ($from < $to and $first < $end and $first < $to) then substring($text, $first, min(($to, $end)) - $first) else ''
};

(: BaseX's own lang() trims the attribute. :)
declare %basex:inline(0) function local:lang($node as node(), $language as xs:string) as xs:boolean {
  let $own := (local:opaque($node)/ancestor-or-self::*/@xml:lang)[last()]
  return exists($own) and starts-with(lower-case($own) || '-', lower-case($language) || '-')
};

(: Each child that is not text, with the text after it. The sibling axes would start from the first child each time. :)
declare %basex:inline(0) function local:pairs($node as node()) as array(*)* {
  for tumbling window $pair in $node/node() start $first when not($first instance of text()) return [$pair]
};

(: The first element that has each of the identifiers in some strings. :)
declare function local:id($attributes as node()*, $strings as xs:string*) as node()* {
  let $tokens := $strings ! tokenize(.)
  return (for $found in $attributes[. = $tokens] group by $value := string($found) return head($found))/..
};

(: The nodes that a tree of places names. An attribute's place is negative, and `true` marks a node of the set. :)
declare function local:at($node as node(), $tree) as node()* {
  if ($tree instance of map(*)) then
    let $pairs := local:pairs($node)
    for $key in map:keys($tree)
    let $place := xs:integer($key)
    let $member :=
      if ($place < 0) then ($node/@*)[-$place]
      else if ($place = 0) then $node/node()[1][self::text()]
      else $pairs[($place + 1) idiv 2] ! .(1)[2 - $place mod 2]
    return $member ! local:at(., $tree($key))
  else $node
};

declare function local:set($nodes as node()*) as map(*) {
  map:merge($nodes ! map:entry(db:node-pre(.), true()))
};

(: A line for this node and each below it that matters, with the nodes to copy. `tree.rs` says what the letters mean. :)
declare function local:walk($node as node(), $depth as xs:integer, $step as xs:integer, $outer as xs:string, $default as xs:boolean, $sets as map(*)) {
  let $pre := db:node-pre($node), $is-element := $node instance of element()
  let $kind :=
    if ($outer = ('p', 'c', 'h')) then 'p'
    else if ($sets?held($pre)) then (if ($outer = 'w') then 'h' else 'p')
    else if ($depth > 0 and not($is-element)) then 'c'
    else if (not($outer = 'w' or $sets?wanted($pre))) then 's'
    else if ($sets?holed($pre)) then 'w'
    else 'c'
  let $is-open := $is-element and $kind = ('s', 'w')
  let $has-default := ($is-open or $is-element and $default and $kind != 'p') and boolean(namespace-uri-for-prefix('', $node))
  return (
    string-join((
      $kind, $depth, $step, string-join($sets?views($pre), ','),
      if ($is-element and $default and $kind != 'p' and not($has-default)) then '!' else (),
      if ($is-open) then (name($node), in-scope-prefixes($node)[. != 'xml'] ! (. || '=' || encode-for-uri(namespace-uri-for-prefix(., $node))))
      else '*'[$kind = 'p' and $depth = 1 and $is-element]
    ), ' '),
    $node[$kind = 'c'],
    if ($kind = 'w' or $sets?above($pre)) then
      let $matters := function($member) { $kind = 'w' or $sets?marked(db:node-pre($member)) }
      let $children := (
        $node/node()[1][self::text()][$matters(.)] ! [0, .],
        for $pair at $rank in local:pairs($node) for $child at $half in $pair(1) where $matters($child)
        return [2 * $rank - 2 + $half, $child]
      )
      return (
        for $attribute at $rank in $node/@* where $matters($attribute)
        return local:walk($attribute, $depth + 1, -$rank, $kind, false(), $sets),
        for $child at $index in $children
        return local:walk($child(2), $depth + 1, $child(1) - head(($children[$index - 1] ! .(1), 0)), $kind, $has-default, $sets)
      )
    else ()
  )
};

(: The lines for some views, and the copies of their nodes without what is held. `$outer` is `p` for lines alone. :)
(: The union sorts the nodes. The optimiser of BaseX 12 drops the `/.` that would do the same. :)
(: A carriage return parts the copies. The serialiser would rewrite one, so it gets a separator that no XML can hold. :)
(: It escapes those of the document, so any that it writes are the line ends of a server on Windows. :)
declare function local:extract($root as node(), $views as array(*), $wants as xs:boolean, $held as node()*, $outer as xs:string) as xs:string+ {
  let $selected := $views?* | (), $above := ($selected/ancestor::node(), $root)
  let $all := local:walk($root, 0, 0, $outer, false(), map {
    'views': map:merge(
      for $view in 1 to array:size($views) for $node in $views($view)
      group by $pre := db:node-pre($node) return map:entry($pre, sort($view))
    ),
    'wanted': local:set($selected[$wants]),
    'above': local:set($above),
    'marked': local:set(($selected, $above, $root/*)),
    'held': local:set($held),
    'holed': local:set($held/ancestor::node())
  })
  return (
    string-join($all[. instance of xs:string], '&#10;'),
    serialize($all[. instance of node()], map { 'method': 'adaptive', 'indent': false(), 'item-separator': '--?><<' })
      => translate('&#13;', '') => replace('--?><<', '&#13;', 'q')
  )
};

declare function local:gzip($text as xs:string) as xs:base64Binary {
  archive:create('text', $text, map { 'format': 'gzip' })
};
