// Package projecttest has only tests, of the module as a whole: that its API stays
// compatible, its packages import only what they may, and its docs compile.
package projecttest
