// Goroutines whose stacks grow and whose loops the runtime interrupts with signals, and a fault that
// becomes a panic.
package main

import (
	"fmt"
	"runtime"
)

func depth(n int) int {
	if n == 0 {
		return 0
	}
	return depth(n-1) + 1
}

func main() {
	results := make(chan int)
	for worker := 0; worker < 8; worker++ {
		go func() {
			sum, lists := depth(10000), map[int][]int{}
			defer func() { recover(); results <- sum }()
			for i := 0; i < 200000; i++ {
				lists[i%1000] = append(lists[i%1000], i)
			}
			for i := 0; i < 30000000; i++ {
				sum += i & len(lists)
			}
			var missing *int
			sum += *missing
		}()
	}
	runtime.GC()
	for worker := 0; worker < 8; worker++ {
		fmt.Println(<-results)
	}
}
