"""From what a scan has marked to what a person reads: findings, descriptions and suppression."""
