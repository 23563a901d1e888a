package shop;

import com.sun.net.httpserver.HttpServer;
import java.net.InetSocketAddress;
import java.nio.charset.StandardCharsets;
import java.util.List;
import javax.jws.WebParam;
import javax.jws.WebService;
import javax.xml.bind.annotation.XmlElement;
import javax.xml.bind.annotation.XmlSeeAlso;
import javax.xml.bind.annotation.XmlType;
import javax.xml.ws.Endpoint;
import javax.xml.ws.soap.AddressingFeature;
import javax.xml.ws.soap.MTOMFeature;
import javax.xml.ws.soap.SOAPBinding;

/** A JAX-WS provider that says what it understood of its arguments. It takes its port as its argument. */
@WebService(targetNamespace = "urn:shop")
@XmlSeeAlso(Shop.Circle.class)
public class Shop {
  @XmlType(namespace = "urn:shapes")
  public static class Shape {
    public String label;
  }

  @XmlType(name = "Circle", namespace = "urn:circles", propOrder = {"radius", "z"})
  public static class Circle extends Shape {
    public double radius;
    public int z;
  }

  @XmlType(namespace = "urn:orders")
  public static class Order {
    public long id;
    public Shape shape;
    @XmlElement(nillable = true) public List<String> tags;
    @XmlElement(required = true, nillable = true) public Integer maybe;
  }

  public static class Tenant {
    public String name;
  }

  public String describe(
      @WebParam(name = "order") Order order,
      @WebParam(name = "Tenant", header = true, targetNamespace = "urn:shop") Tenant tenant) {
    Circle circle = (Circle) order.shape;
    return "id=" + order.id + " circle=" + circle.label + "/" + circle.radius + "/" + circle.z
        + " tags=" + String.join(",", order.tags) + " maybe=" + order.maybe + " tenant=" + tenant.name;
  }

  public Order echo(@WebParam(name = "order") Order order) {
    return order;
  }

  public byte[] repeat(@WebParam(name = "text") String text, @WebParam(name = "times") int times) {
    return text.repeat(times).getBytes(StandardCharsets.UTF_8);
  }

  public static void main(String[] arguments) throws Exception {
    HttpServer server = HttpServer.create(new InetSocketAddress("127.0.0.1", Integer.parseInt(arguments[0])), 0);
    server.start();
    Endpoint.create(new Shop()).publish(server.createContext("/plain"));
    Endpoint.create(new Shop(), new MTOMFeature()).publish(server.createContext("/mtom"));
    Endpoint.create(new Shop(), new AddressingFeature(true, true)).publish(server.createContext("/wsa"));
    Endpoint.create(SOAPBinding.SOAP12HTTP_BINDING, new Shop(), new AddressingFeature(true, true))
        .publish(server.createContext("/soap12"));
    System.out.println("ready");
  }
}
