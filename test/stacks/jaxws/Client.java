import generated.Archive;
import generated.ArchiveService;
import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.net.URL;
import java.util.Arrays;
import java.util.List;
import java.util.Map;
import javax.xml.ws.BindingProvider;
import javax.xml.ws.handler.MessageContext;
import javax.xml.ws.soap.MTOMFeature;

/** Makes one call for each line of its input, through classes that wsimport generated, and prints one line for each. */
public class Client {
  public static void main(String[] arguments) throws Exception {
    Archive archive = new ArchiveService(new URL(arguments[0])).getArchivePort(new MTOMFeature());
    BufferedReader input = new BufferedReader(new InputStreamReader(System.in));
    for (String line; (line = input.readLine()) != null; ) {
      String[] words = line.split(" ");
      Object result;
      try {
        result = call(archive, words[0], words[words.length - 1]);
      } catch (Exception thrown) {
        result = thrown.getClass().getSimpleName() + ": " + thrown.getMessage();
      }
      Map<?, ?> headers =
          (Map<?, ?>) ((BindingProvider) archive).getResponseContext().get(MessageContext.HTTP_RESPONSE_HEADERS);
      System.out.println(result + "\t" + first(headers, "Cache-Status") + "\t" + first(headers, "Content-Type"));
    }
  }

  private static Object call(Archive archive, String operation, String argument) throws Exception {
    switch (operation) {
      case "title":
        return archive.title(argument);
      case "scan":
        return Arrays.hashCode(archive.scan(Integer.parseInt(argument)));
      case "checksum":
        return archive.checksum(argument.repeat(2000).getBytes());
      case "delete":
        archive.delete(argument);
        return "deleted";
      case "breakDown":
        archive.breakDown();
        return "broken";
      default:
        return archive.reads();
    }
  }

  private static Object first(Map<?, ?> headers, String name) {
    return ((List<?>) headers.get(name)).get(0);
  }
}
