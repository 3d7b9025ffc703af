// Enough work on two threads for the compilers to run, with null pointers that the machine turns
// from faults into exceptions, and collections that stop every thread.
import java.util.concurrent.ConcurrentHashMap;
import java.util.stream.IntStream;

public class Busy {
    public static void main(String[] arguments) {
        var sums = new ConcurrentHashMap<Integer, Long>();
        IntStream.range(0, 3_000_000).parallel().forEach(i -> {
            String text = i % 100_000 == 0 ? null : "v" + i;
            try {
                sums.merge(i % 5000, (long) text.hashCode(), Long::sum);
            } catch (NullPointerException expected) {
                sums.merge(-1, 1L, Long::sum);
            }
        });
        System.out.println(sums.hashCode());
    }
}
