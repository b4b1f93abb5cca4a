# A Debian VM with the lab installed, for libvirt or VirtualBox. See docs/install.md.
#
#   vagrant up
#   vagrant ssh -c 'sudo qoslab demo'

Vagrant.configure("2") do |config|
  config.vm.box = "bento/debian-12"
  config.vm.hostname = "qoslab"

  # A copy, not a mount: it needs neither NFS nor guest additions, and the two machines keep their own .venv.
  config.vm.synced_folder ".", "/vagrant", type: "rsync", rsync__args: ["--archive"],
    rsync__exclude: [".git/", ".venv/", "build/", "__pycache__/", ".*_cache/"]

  config.vm.provider "libvirt" do |libvirt, override|
    override.vm.box = "debian/bookworm64"
    libvirt.cpus = 2
    libvirt.memory = 4096
  end

  config.vm.provider "virtualbox" do |virtualbox|
    virtualbox.cpus = 2
    virtualbox.memory = 4096
  end

  config.vm.provision "shell", privileged: false, inline: <<~SHELL
    set -eu
    sudo bash /vagrant/scripts/setup
    # sudo searches /usr/local/bin, and not the virtual environment.
    sudo ln -sf /vagrant/.venv/bin/qoslab /vagrant/.venv/bin/qosd /usr/local/bin/
    sudo qoslab info fish
  SHELL

  config.vm.post_up_message = "Ready. Run the demo with: vagrant ssh -c 'sudo qoslab demo'"
end
