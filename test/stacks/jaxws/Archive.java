package archive;

import com.sun.net.httpserver.HttpServer;
import java.net.InetSocketAddress;
import java.util.Arrays;
import java.util.Set;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.atomic.AtomicInteger;
import javax.jws.WebParam;
import javax.jws.WebService;
import javax.xml.ws.Endpoint;
import javax.xml.ws.soap.AddressingFeature;
import javax.xml.ws.soap.MTOMFeature;
import javax.xml.ws.soap.SOAPBinding;

/** A provider with MTOM on, in SOAP 1.1 and in SOAP 1.2 with WS-Addressing. It counts the reads that reach it. */
@WebService(serviceName = "ArchiveService", portName = "ArchivePort")
public class Archive {
  public static class NotFound extends Exception {
    public NotFound(String message) {
      super(message);
    }
  }

  private final Set<String> deleted = ConcurrentHashMap.newKeySet();
  private final AtomicInteger reads = new AtomicInteger();
  private volatile boolean broken;

  public String title(@WebParam(name = "id") String id) throws NotFound {
    reads.incrementAndGet();
    if (broken) throw new IllegalStateException("the index is being rebuilt");
    if (deleted.contains(id)) throw new NotFound(id + " is gone");
    return "Title of " + id;
  }

  /** Every byte value, line ends and dashes among them. */
  public byte[] scan(@WebParam(name = "length") int length) {
    reads.incrementAndGet();
    byte[] bytes = new byte[length];
    for (int at = 0; at < length; at++) bytes[at] = (byte) (at * 7);
    return bytes;
  }

  public int checksum(@WebParam(name = "content") byte[] content) {
    reads.incrementAndGet();
    return Arrays.hashCode(content);
  }

  public void delete(@WebParam(name = "id") String id) {
    deleted.add(id);
  }

  public void breakDown() {
    broken = true;
  }

  public int reads() {
    return reads.get();
  }

  public static void main(String[] arguments) throws Exception {
    HttpServer server = HttpServer.create(new InetSocketAddress("127.0.0.1", 0), 0);
    server.start();
    Endpoint.create(SOAPBinding.SOAP11HTTP_BINDING, new Archive(), new MTOMFeature())
        .publish(server.createContext("/soap11"));
    Endpoint.create(SOAPBinding.SOAP12HTTP_BINDING, new Archive(), new MTOMFeature(), new AddressingFeature(true, true))
        .publish(server.createContext("/soap12"));
    System.out.println("listening on " + server.getAddress().getPort());
  }
}
