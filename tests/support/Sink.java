// What a Connect worker does to each record before a sink gets it. Lines are a key, a value and headers, between tabs.

import java.io.*;
import java.util.*;
import org.apache.kafka.connect.json.JsonConverter;
import org.apache.kafka.connect.sink.SinkRecord;
import org.apache.kafka.connect.storage.*;
import org.apache.kafka.connect.transforms.Transformation;

public class Sink {
    static Properties settings = new Properties();

    static Map<String, String> under(String prefix) {
        var found = new HashMap<String, String>();
        for (String name : settings.stringPropertyNames())
            if (name.startsWith(prefix + ".")) found.put(name.substring(prefix.length() + 1), settings.getProperty(name));
        return found;
    }

    @SuppressWarnings("unchecked")
    static <T> T made(String key) throws Exception {
        return (T) Class.forName(settings.getProperty(key)).getConstructor().newInstance();
    }

    public static void main(String[] arguments) throws Exception {
        settings.load(new FileReader(arguments[0]));
        Converter keys = made("key.converter"), values = made("value.converter"), shown = new JsonConverter();
        keys.configure(under("key.converter"), true);
        values.configure(under("value.converter"), false);
        shown.configure(Map.of("schemas.enable", "false"), false);
        HeaderConverter headers = made("header.converter");
        headers.configure(Map.of("converter.type", "header"));
        String name = settings.getProperty("transforms");
        Transformation<SinkRecord> transform = name == null ? null : made("transforms." + name + ".type");
        if (transform != null) transform.configure(under("transforms." + name));

        for (String line : new BufferedReader(new InputStreamReader(System.in)).lines().toList()) {
            String[] parts = line.split("\t");
            var key = keys.toConnectData("topic", parts[0].getBytes());
            var value = values.toConnectData("topic", parts[1].getBytes());
            var record = new SinkRecord("topic", 0, key.schema(), key.value(), value.schema(), value.value(), 0);
            if (transform != null) record = transform.apply(record);
            System.out.print(record.key() + "\t" + new String(shown.fromConnectData("topic", record.valueSchema(), record.value())));
            for (int at = 2; at < parts.length; at++)
                System.out.print("\t" + headers.toConnectHeader("topic", "header", parts[at].getBytes()).value());
            System.out.println();
        }
    }
}
