package shop;

import java.net.InetAddress;
import java.net.ServerSocket;
import java.util.Arrays;
import java.util.Collections;
import org.apache.axis.transport.http.SimpleAxisServer;

/** An Axis 1.4 provider that says what it understood of its arguments. It takes its port as its argument. */
public class Shop {
  public static class Shape {
    public String label;
  }

  public static class Circle extends Shape {
    public double radius;
    public int z;
  }

  public static class Order {
    public long id;
    public Shape shape;
    public String[] tags;
    public Integer maybe;
  }

  public static class Tenant {
    public String name;
  }

  public String describe(Order order, Tenant tenant) {
    Circle circle = (Circle) order.shape;
    String tags = Arrays.toString(order.tags).replaceAll("[\\[\\] ]", "");
    return "id=" + order.id + " circle=" + circle.label + "/" + circle.radius + "/" + circle.z
        + " tags=" + tags + " maybe=" + order.maybe + " tenant=" + tenant.name;
  }

  public Order echo(Order order) {
    return order;
  }

  public byte[][] reverse(byte[][] files) {
    Collections.reverse(Arrays.asList(files));
    return files;
  }

  public static void main(String[] arguments) throws Exception {
    SimpleAxisServer server = new SimpleAxisServer();
    server.setServerSocket(new ServerSocket(Integer.parseInt(arguments[0]), 50, InetAddress.getLoopbackAddress()));
    server.start();
    System.out.println("ready");
  }
}
