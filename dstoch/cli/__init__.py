"""The commands: arguments in, text out. Each imports what it needs when it runs, which keeps --help quick."""
