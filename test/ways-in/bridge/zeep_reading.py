"""Makes zeep read real WSDLs from files, and keep what seeded values depend on. How it writes messages is untouched."""

import zeep
from lxml import etree
from zeep import xsd
from zeep.xsd.types.unresolved import UnresolvedCustomType
from zeep.xsd.visitor import SchemaVisitor

XSD = "http://www.w3.org/2001/XMLSchema"
ENCODING = "http://schemas.xmlsoap.org/soap/encoding/"
ENCODING_SCHEMA = f"""<schema xmlns="{XSD}" xmlns:enc="{ENCODING}" targetNamespace="{ENCODING}">
  <attribute name="arrayType" type="string"/>
  <group name="Array"><sequence><any minOccurs="0" maxOccurs="unbounded"/></sequence></group>
  <complexType name="Array"><group ref="enc:Array" minOccurs="0"/></complexType>
  <simpleType name="string"><restriction base="string"/></simpleType>
</schema>"""


class Offline(zeep.Transport):
    """WSDLs name other people's servers, so only files are read."""

    def _load_remote_data(self, url):
        if url == ENCODING:
            return ENCODING_SCHEMA.encode()
        raise OSError(f"{url} is not a file")


def keep_source_nodes():
    """zeep drops facets, `fixed` and `abstract`, which valid values depend on. They are read from the node."""
    for tag, visit in list(SchemaVisitor.visitors.items()):
        if visit:
            SchemaVisitor.visitors[tag] = noting_node(visit)
            setattr(SchemaVisitor, visit.__name__, SchemaVisitor.visitors[tag])
    resolve = UnresolvedCustomType.resolve

    def resolve_with_node(self):
        resolved = resolve(self)
        base = getattr(resolved, "nodes", [])
        type(resolved).nodes = [*base, self.node] if hasattr(self, "node") else base
        return resolved

    UnresolvedCustomType.resolve = resolve_with_node


def noting_node(visit):
    def visit_and_note(self, node, parent):
        result = visit(self, node, parent)
        if hasattr(result, "__dict__"):
            result.node = node
        return result

    return visit_and_note


def forgive_broken_references():
    """zeep refuses real WSDLs whose imports misstate their namespace, or that name types which they do not define."""
    tag = etree.QName(XSD, "import")
    visit_import, get_type = SchemaVisitor.visitors[tag], xsd.Schema.get_type

    def import_any_namespace(self, node, parent):
        if node.get("schemaLocation") and parent.get("targetNamespace"):
            node.attrib.pop("namespace", None)
        return visit_import(self, node, parent)

    def get_namesake(self, qname, fail_silently=False):
        try:
            return get_type(self, qname, fail_silently)
        except (zeep.exceptions.NamespaceError, zeep.exceptions.LookupError):
            name = etree.QName(qname).localname
            namesakes = (one for one in self.types if one.qname and one.qname.localname == name)
            return next(namesakes, None) or xsd.String()

    SchemaVisitor.visitors[tag], xsd.Schema.get_type = import_any_namespace, get_namesake


def read_byte_arrays_as_binary():
    """zeep drops every bracket of an arrayType, so it takes Axis's list of byte[] for one list of bytes."""
    tag, name = etree.QName(XSD, "attribute"), "{http://schemas.xmlsoap.org/wsdl/}arrayType"
    visit_attribute = SchemaVisitor.visitors[tag]

    def visit(self, node, parent):
        if node.get(name):
            node.set(name, node.get(name).replace(":byte[][]", ":base64Binary[]"))
        return visit_attribute(self, node, parent)

    SchemaVisitor.visitors[tag] = SchemaVisitor.visit_attribute = visit
    xsd.Base64Binary.accepted_types = [str, bytes]


def client_for(path):
    keep_source_nodes()
    forgive_broken_references()
    read_byte_arrays_as_binary()
    return zeep.Client(path, transport=Offline())
