"""A Spyne provider that validates its arguments and says what it understood. It takes its port as its argument."""

import sys
from wsgiref.simple_server import make_server

from spyne import Application, Array, ComplexModel, Double, Integer, Long, ServiceBase, Unicode, rpc
from spyne.protocol.soap import Soap11
from spyne.server.wsgi import WsgiApplication


class Shape(ComplexModel):
    __namespace__ = "urn:shapes"
    _type_info = [("label", Unicode)]


class Circle(Shape):
    __namespace__ = "urn:shapes"
    _type_info = [("radius", Double), ("z", Integer)]


class Order(ComplexModel):
    __namespace__ = "urn:orders"
    _type_info = [("id", Long), ("shape", Shape), ("tags", Array(Unicode)), ("maybe", Integer(min_occurs=1))]


class Tenant(ComplexModel):
    __namespace__ = "urn:shop"
    _type_info = [("name", Unicode)]


def shown(value):
    return "null" if value is None else str(value)


class Shop(ServiceBase):
    @rpc(Order, _returns=Unicode, _in_header=(Tenant,))
    def describe(ctx, order):
        circle, tags = order.shape, ",".join(map(shown, order.tags))
        return (
            f"id={order.id} circle={circle.label}/{circle.radius}/{circle.z}"
            f" tags={tags} maybe={shown(order.maybe)} tenant={ctx.in_header.name}"
        )

    @rpc(Order, _returns=Order)
    def echo(ctx, order):
        return order


application = Application([Shop], "urn:shop", in_protocol=Soap11(validator="lxml"), out_protocol=Soap11(polymorphic=True))
server = make_server("127.0.0.1", int(sys.argv[1]), WsgiApplication(application))
print("ready", flush=True)
server.serve_forever()
