// A WCF provider that says what it understood of its arguments. It takes its port as its argument.

using System;
using System.Linq;
using System.Runtime.Serialization;
using System.ServiceModel;
using System.ServiceModel.Description;
using System.Threading;

[DataContract(Namespace = "urn:shapes"), KnownType(typeof(Circle))]
public class Shape {
  [DataMember] public string label;
}

[DataContract(Namespace = "urn:circles")]
public class Circle : Shape {
  [DataMember] public double radius;
  [DataMember] public int z;
}

[DataContract(Namespace = "urn:orders")]
public class Order {
  [DataMember] public long id;
  [DataMember] public Shape shape;
  [DataMember] public string[] tags;
  [DataMember(IsRequired = true)] public int? maybe;
}

[DataContract(Namespace = "urn:shop")]
public class Tenant {
  [DataMember] public string name;
}

[ServiceContract(Namespace = "urn:shop")]
public interface IShop {
  [OperationContract] string describe(Order order);
  [OperationContract] Order echo(Order order);
}

[ServiceBehavior(IncludeExceptionDetailInFaults = true)]
public class Shop : IShop {
  public string describe(Order order) {
    var circle = (Circle) order.shape;
    var tenant = OperationContext.Current.IncomingMessageHeaders.GetHeader<Tenant>("Tenant", "urn:shop");
    var tags = string.Join(",", order.tags.Select(tag => tag ?? "null"));
    var maybe = order.maybe?.ToString() ?? "null";
    return FormattableString.Invariant(
      $"id={order.id} circle={circle.label}/{circle.radius}/{circle.z} tags={tags} maybe={maybe} tenant={tenant.name}");
  }

  public Order echo(Order order) {
    return order;
  }

  static void Main(string[] arguments) {
    var host = new ServiceHost(typeof(Shop), new Uri($"http://127.0.0.1:{arguments[0]}/Shop.svc"));
    host.AddServiceEndpoint(typeof(IShop), new BasicHttpBinding(), "");
    host.Description.Behaviors.Add(new ServiceMetadataBehavior { HttpGetEnabled = true });
    host.Open();
    Console.WriteLine("ready");
    Thread.Sleep(Timeout.Infinite);
  }
}
