# A SOAP::Lite provider, which has no schema and goes by what a message says of itself. It takes its port as its argument.
use strict;
use warnings;
use SOAP::Transport::HTTP;

package Shop;

sub Get {
  my (undef, $numbers) = @_;
  my $seen = { kind => ref($numbers), items => SOAP::Data->type(string => "@$numbers") };
  # The same value twice is sent once, and referred to.
  return [$seen, $seen];
}

package main;

my $daemon = SOAP::Transport::HTTP::Daemon->new(LocalAddr => '127.0.0.1', LocalPort => $ARGV[0]);
$daemon->dispatch_with({ 'urn:shop' => 'Shop' })->on_action(sub { });
$| = 1;
print "ready\n";
$daemon->handle;
