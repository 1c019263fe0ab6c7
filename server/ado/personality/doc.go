// Package personality has the bundled plugins in its folders. Its tests drive them through a real server.
package personality
