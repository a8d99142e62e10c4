<?xml version="1.0" encoding="ISO-8859-1" standalone="no"?>
<!DOCTYPE r PUBLIC "p" "s" [<!ENTITY % p "<!ENTITY e '<a>&#38;#60;</a>'>">%p;<!ENTITY t "x&#10;">
<!ATTLIST a k ID #IMPLIED m NMTOKENS " d " n (x|y) #FIXED "x"><!ELEMENT r ANY><!NOTATION n SYSTEM "n">]>
<?t d?><r xmlns="u" xmlns:p="v" p:k='&t;&quot;'>&e;<![CDATA[<]]>&#x1D11E;<!--c--><p:a xmlns=""/></r>
