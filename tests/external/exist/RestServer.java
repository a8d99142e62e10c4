import java.net.InetSocketAddress;
import java.nio.file.Path;
import java.util.Optional;
import org.eclipse.jetty.server.Server;
import org.eclipse.jetty.servlet.ServletContextHandler;
import org.eclipse.jetty.servlet.ServletHolder;
import org.exist.http.servlets.EXistServlet;
import org.exist.storage.BrokerPool;
import org.exist.util.Configuration;

/** eXist-db's REST interface alone, on a free loopback port. Its argument is the folder of conf.xml. */
public final class RestServer {
  private static final int MAX_BROKERS = 16;

  public static void main(String[] arguments) throws Exception {
    Path home = Path.of(arguments[0]);
    Configuration settings = new Configuration(home.resolve("conf.xml").toString(), Optional.of(home));
    BrokerPool.configure(1, MAX_BROKERS, settings);

    ServletHolder rest = new ServletHolder(new EXistServlet());
    rest.setInitOrder(0);
    ServletContextHandler routes = new ServletContextHandler();
    routes.addServlet(rest, "/exist/rest/*");

    Server jetty = new Server(new InetSocketAddress("127.0.0.1", 0));
    jetty.setHandler(routes);
    jetty.start();
    System.out.println("serving on port " + jetty.getURI().getPort());
  }
}
