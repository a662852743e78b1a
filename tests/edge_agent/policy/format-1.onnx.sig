{
  "format": 1,
  "sha256": "3e8d1542346c419e9334dfef88eec568797aaf566da48cc4643dc8d0009e02e1",
  "key": "ed25519:SReF7lF/FkzNxGv5Zx//nQcaxYmFuQb+FUpuaMAKJdI=",
  "signature": "VzZNi+BnMtI0K4IHjErX34OmZaVOYXJVkdI38j+xibqWZtxmSFmOByOjhpoly+F5o0UUIrDNlE8dI1aaBCU7BA=="
}
