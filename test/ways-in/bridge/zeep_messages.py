"""For each operation of a WSDL, prints seeded values as JSON beside the request and the reply that zeep makes of them.

Usage: zeep_messages.py WSDL ROUNDS. The values come from zeep's reading of the schemas, and not from soapcache's.
"""

import base64
import datetime
import json
import random
import sys
from decimal import Decimal

from lxml import etree
from zeep import xsd
from zeep.wsdl.bindings.soap import SoapBinding
from zeep.xsd.elements.indicators import Choice, Group, Indicator
from zeep.xsd.types.collection import ListType, UnionType
from zeep_reading import XSD, client_for

TEXTS = ["plain", "Zoë <&> €", 'say "hi"', "007", "a\tb", "<![CDATA[x]]>", "😀"]
# Below this depth only what is required is made.
DEEPEST = 4


def source(component, attribute):
    node = getattr(component, "node", None)
    return None if node is None else node.get(attribute)


def facets_of(simple):
    facets = {}
    for node in getattr(simple, "nodes", []):
        own = {}
        for facet in node.iterfind(f"{{{XSD}}}restriction/*[@value]"):
            own.setdefault(etree.QName(facet).localname, []).append(facet.get("value"))
        facets.update(own)
    return facets


class Unmakeable(Exception):
    """The schema has no value here that zeep can write."""


class Values:
    """Each method gives a pair: the value for zeep, and the same as JSON."""

    def __init__(self, schema, seed):
        self.random = random.Random(seed)
        self.subtypes = schema.subtypes
        self.is_reply = False

    def simple(self, simple, fixed=None):
        facets = facets_of(simple)
        if isinstance(simple, UnionType):
            member = simple.item_types[0]
            text = member.xmlvalue(self.simple(member)[0])
            return (text if simple.item_class is None else member.pythonvalue(text)), text
        if isinstance(simple, ListType):
            items = [self.simple(simple.item_type)[0] for _ in range(2)]
            items = [item.split()[0] if isinstance(item, str) else item for item in items]
            return items, simple.xmlvalue(items)
        if fixed is not None or "enumeration" in facets:
            value = simple.pythonvalue(self.random.choice(facets["enumeration"]) if fixed is None else fixed)
        else:
            value = self.free_value(simple, {name: values[0] for name, values in facets.items()})
        if isinstance(value, bytes):
            return value, base64.b64encode(value).decode()
        if isinstance(value, Decimal):
            return value, int(value) if value.as_tuple().exponent == 0 else float(value)
        return value, value if isinstance(value, (bool, int, float)) else simple.xmlvalue(value)

    def free_value(self, simple, facets):
        choose = self.random.choice
        length = int(facets.get("length", facets.get("minLength", 0)))
        longest = int(facets.get("length", facets.get("maxLength", 1000)))
        if isinstance(simple, (xsd.Decimal, xsd.Float, xsd.Double)):
            return self.number(simple, facets)
        makers = [
            (xsd.Boolean, lambda: choose([True, False])),
            (xsd.DateTime, lambda: datetime.datetime(2026, 1, choose([5, 31]), 8, 30, tzinfo=datetime.timezone.utc)),
            (xsd.Date, lambda: datetime.date(2024, 2, choose([1, 29]))),
            (xsd.Time, lambda: datetime.time(choose([0, 23]), 15)),
            (xsd.Duration, lambda: datetime.timedelta(days=1, hours=choose([2, 12]))),
            (xsd.gYear, lambda: (2026, None)),
            (xsd.gYearMonth, lambda: (2026, 1, None)),
            (xsd.Base64Binary, lambda: self.random.randbytes(min(max(length, 5), longest))),
            (xsd.HexBinary, lambda: "0F" * max(length, 1)),
            ((xsd.Token, xsd.NormalizedString, xsd.AnyURI, xsd.QName), lambda: "name".ljust(length, "x")[:longest]),
        ]
        make = next((make for kind, make in makers if isinstance(simple, kind)), None)
        return make() if make else choose(TEXTS).ljust(length, "x")[:longest]

    def number(self, simple, facets):
        if "minInclusive" in facets or "maxInclusive" in facets:
            return simple.pythonvalue(facets.get("minInclusive", facets.get("maxInclusive")))
        if isinstance(simple, xsd.NonPositiveInteger):
            return -self.random.randint(1, 9)
        if isinstance(simple, xsd.Integer) or "totalDigits" in facets or facets.get("fractionDigits") == "0":
            is_long = isinstance(simple, xsd.Long) and not isinstance(simple, xsd.Int) and not facets
            return 2**63 - self.random.randint(1, 9) if is_long else self.random.randint(1, 9)
        return simple.pythonvalue(self.random.choice(["2.5", "0.5", "1234.5"]))

    def of_type(self, declared, depth, fixed=None, exactly=False):
        if depth > 30:
            raise Unmakeable
        if not isinstance(declared, xsd.ComplexType):
            return self.simple(declared, fixed)
        if declared._array_type:
            # zeep can write neither an empty array nor a subtype in one.
            item = declared._array_type.array_type
            items = [self.of_type(item, depth + 1, exactly=True) for _ in range(self.count(1, 2, depth))]
            return declared([value for value, _ in items]), [data for _, data in items]

        chosen = declared if exactly else self.concrete(declared, depth)
        values, data = {}, {}
        for name, particle in chosen.elements_nested:
            if isinstance(particle, xsd.Element) and name.startswith("_value_"):
                values[name], data["$value"] = self.of_type(particle.type, depth, fixed)
            else:
                self.fill(particle, name, values, data, depth)
        attributes = self.attributes(chosen, values)
        if chosen is not declared:
            namesakes = self.subtypes.namesakes[chosen.qname.localname]
            attributes["xsi:type"] = chosen.qname.localname if namesakes == 1 else chosen.qname.text
        if attributes:
            data["$attributes" if "attributes" in dict(chosen.elements) else "attributes"] = attributes
        if list(data) == ["$value"] and not chosen.attributes:
            data = data["$value"]
        return chosen(**values), data

    def concrete(self, declared, depth):
        is_abstract = source(declared, "abstract") == "true"
        subtypes = self.subtypes.of(declared)
        if is_abstract and not subtypes:
            raise Unmakeable
        # zeep writes no xsi:type on the element of a message part.
        if is_abstract or (subtypes and depth > 0 and self.random.random() < 0.4):
            return self.random.choice(subtypes)
        return declared

    def attributes(self, complex_type, values):
        attributes = {}
        for name, attribute in complex_type.attributes:
            if not isinstance(attribute, xsd.Attribute):
                continue
            # zeep writes a default that was not given, and then it is in the result.
            if attribute.required or (self.is_reply and attribute.default) or self.random.random() < 0.7:
                key = attribute.qname.localname
                values[name], attributes[key] = self.simple(attribute.type, source(attribute, "fixed"))
        return attributes

    def count(self, least, most, depth):
        most = 2 if most == "unbounded" else min(most, 2)
        return least if depth >= DEEPEST else self.random.randint(least, max(least, most))

    def fill(self, particle, name, values, data, depth):
        """Adds a particle's elements to a structure."""
        if isinstance(particle, xsd.Any):
            for _ in range(particle.min_occurs):
                element = etree.Element("{urn:other}extra")
                element.text = data["extra" if self.is_reply else element.tag] = "x"
                values[name] = [element] if particle.accepts_multiple else element
        elif not isinstance(particle, Indicator):
            self.fill_element(particle, name, values, data, depth)
        elif particle.accepts_multiple:
            self.fill_repeated_group(particle, name, values, data, depth)
        else:
            self.fill_group(particle, values, data, depth)

    def fill_group(self, group, values, data, depth):
        children = group.child.elements_nested if isinstance(group, Group) else group.elements_nested
        if isinstance(group.child if isinstance(group, Group) else group, Choice) and children:
            for name, element in group.elements:
                if isinstance(element, xsd.Element) and element.accepts_multiple:
                    data[element.qname.localname] = []
            children = [self.random.choice(children)]
        for name, child in children:
            self.fill(child, name, values, data, depth)

    def fill_repeated_group(self, group, name, values, data, depth):
        """One round only, since the order among several is not in the JSON of a result."""
        inner_values, inner_data = {}, {}
        self.fill_group(group, inner_values, inner_data, depth)
        values[name] = [inner_values]
        for key in element_names(group):
            data[key] = []
        for key, item in inner_data.items():
            data[key] = item if isinstance(item, list) else [item]

    def fill_element(self, element, name, values, data, depth):
        items = []
        # zeep makes each element of a choice optional.
        is_local = hasattr(element, "node") and not element.is_global
        least = int(source(element, "minOccurs") or 1) if is_local else element.min_occurs
        for _ in range(self.count(least, element.max_occurs, depth)):
            try:
                items.append(self.item(element, depth))
            except Unmakeable:
                if element.min_occurs > 0:
                    raise
        key = element.qname.localname
        if element.accepts_multiple:
            values[name], data[key] = [value for value, _ in items], [item for _, item in items]
        elif items:
            values[name], data[key] = items[0]
        else:
            values[name] = None

    def item(self, element, depth):
        # zeep cannot write a nil structure where it could also be absent, nor the attributes of a nil.
        is_simple = not isinstance(element.type, xsd.ComplexType)
        is_single = element.min_occurs == 1 and not element.accepts_multiple
        needs_attributes = any(getattr(one, "required", False) for _, one in getattr(element.type, "attributes", []))
        may_be_nil = element.nillable and not needs_attributes and (is_single or (is_simple and element.accepts_multiple))
        if may_be_nil and (depth > DEEPEST or self.random.random() < 0.25):
            return (None if is_single else xsd.Nil), None
        return self.of_type(element.type, depth + 1, source(element, "fixed"))


def element_names(particle):
    if isinstance(particle, Indicator):
        return [name for child in particle for name in element_names(child)]
    return [] if isinstance(particle, xsd.Any) else [particle.qname.localname]


class Subtypes:
    def __init__(self, schema):
        types = {t.qname: t for t in schema.types if t.qname and t.qname.namespace != XSD}
        self.namesakes, self.by_base = {}, {}
        for name, candidate in types.items():
            self.namesakes[name.localname] = self.namesakes.get(name.localname, 0) + 1
            if isinstance(candidate, xsd.ComplexType) and source(candidate, "abstract") != "true":
                for base in (one for one in candidate._extension_types if hasattr(one, "_xsd_type")):
                    self.by_base.setdefault(base._xsd_type.qname, []).append(candidate)

    def of(self, declared):
        return self.by_base.get(declared.qname, []) if declared.is_global else []


def body_of(message, values):
    """The keyword arguments, or one positional argument, for zeep; and the JSON."""
    if message.body is None:
        return (), {}, {}
    value, data = values.of_type(message.body.type, 0)
    if isinstance(value, xsd.CompoundValue):
        return (), dict(value.__values__), data
    return (value,), {}, data


def exchange(client, port, name, values):
    operation = port.binding.get(name)
    args, kwargs, data = body_of(operation.input, values)
    headers, header_data = {}, {}
    for key, element in operation.input.header.type.elements:
        headers[key], header_data[element.qname.localname] = values.of_type(element.type, 0)
    options = {"address": "http://127.0.0.1:9/"}
    request, http = port.binding._create(name, args, {**kwargs, "_soapheaders": headers}, client, options)
    made = {
        "args": json.dumps(data),
        "headers": json.dumps(header_data),
        "request": etree.tostring(request, encoding="unicode"),
        "action": operation.soapaction or "",
    }
    if operation.output and operation.output.body is not None:
        values.is_reply = True
        args, kwargs, data = body_of(operation.output, values)
        reply = operation.output.serialize(*args, **kwargs).content
        made.update(result=json.dumps(data), reply=etree.tostring(reply, encoding="unicode"))
    return made


def main(path, rounds):
    client = client_for(path)
    schema = client.wsdl.types
    schema.subtypes = Subtypes(schema)
    for service in client.wsdl.services.values():
        for port in service.ports.values():
            if not isinstance(port.binding, SoapBinding):
                continue
            for name in port.binding.all():
                for seed in range(rounds):
                    line = {"port": port.name, "name": name}
                    try:
                        line.update(exchange(client, port, name, Values(schema, f"{name} {seed}")))
                    except Exception as error:
                        line["failure"] = repr(error)
                    print(json.dumps(line))


main(sys.argv[1], int(sys.argv[2]))
